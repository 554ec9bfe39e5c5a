"""A trial of each kernel at any size, by which two back ends can be compared and timed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .arrays import DeviceArray
from .balanced import Balanced
from .factor_forms import AtPoints
from .forms import Branches, Chain, Counts, Dense, Form, Picked, Terms
from .lattice import nodes
from .measures import GAUSS_WEIGHTS, Arguments, Measures, Placement
from .protocol import Backend, Forest, Picks

# The trials take a full table of so many risks, and a list of so many atoms.
_DENSE_RISKS, _VECTORS = 10, 16
_PANELS = 4  # Each risk has so many panels.
_MOMENT_POINTS = 3  # Each small row has so many atoms.
_SPLINE_STATES = 4  # The fewest with which points can read different states.


class Trial(NamedTuple):
    name: str
    run: Callable[[Backend], DeviceArray]
    """It uploads its input, as a real job must."""


def trials(risks: int, columns: int) -> Iterator[Trial]:
    """For that many risks, each with that many cells or frequencies."""
    rng = np.random.default_rng(0)
    yield from _of_pmfs(risks, columns, rng)
    yield from _of_measures(risks, columns, rng)
    yield from _of_moments(risks, columns, rng)
    # Factors near 1, so that a product of thousands stays in range.
    pairs, slopes = np.exp(rng.normal(size=(2, risks, 2, 2 * columns)).view(complex) / risks)
    for name, form in _forms(risks, rng).items():

        def value(backend: Backend, form: Form = form) -> DeviceArray:
            return form.value(backend, backend.upload(pairs))

        def tangents(backend: Backend, form: Form = form) -> DeviceArray:
            return form.tangents(backend, backend.upload(pairs), backend.upload(slopes))

        yield from (Trial(name, value), Trial(f"{name}, shares", tangents))
    yield from _of_splines(risks, columns, rng)


def _of_splines(risks: int, columns: int, rng: np.random.Generator) -> Iterator[Trial]:
    factors = np.exp(rng.normal(size=(risks, _SPLINE_STATES, 2 * columns)).view(complex) / risks)
    places = rng.uniform(1, _SPLINE_STATES - 2, (_VECTORS, risks))
    form = AtPoints(places, np.full(_VECTORS, 1 / _VECTORS))
    yield Trial("sampled points", lambda on: form.value(on, on.upload(factors)))
    yield Trial("sampled points, shares", lambda on: form.cotangents(on, on.upload(factors)))


def _forms(d: int, rng: np.random.Generator) -> dict[str, Form]:
    rows, few = np.arange(d), min(d, _DENSE_RISKS)
    half_ones = np.bincount([d // 2], minlength=d + 1).astype(float)
    return {
        "Markov": Chain(rows, 0.5),
        "tree": Branches(Forest(rows, rows // 2, np.full(d, 0.5), np.ones_like(rows)), rows, 2),
        "END": Balanced(rows, exact=False),
        "exchangeable": Counts(rows, half_ones, exact=False),
        "atoms": Terms(rows, rng.random((_VECTORS, d)) < 0.5, np.full(_VECTORS, 1 / _VECTORS)),
        "listed ranks": Picked(_picks(d, rng)),
        "table (cuBLAS)": Dense(rows[:few], rng.dirichlet(np.ones(2**few))),
    }


def _picks(d: int, rng: np.random.Generator) -> Picks:
    """Each blend is a single rank."""
    blends, choices = np.arange(2 * d), 2 * np.arange(d) + rng.integers(2, size=(_VECTORS, d))
    starts, weights = np.arange(2 * d + 1), np.full(_VECTORS, 1 / _VECTORS)
    return Picks(blends // 2, starts, blends % 2, np.ones(2 * d), choices, weights)


def _of_pmfs(risks: int, width: int, rng: np.random.Generator) -> Iterator[Trial]:
    pmfs, rows = rng.dirichlet(np.ones(width), risks), np.arange(risks)
    beyond, tiling = np.zeros(risks), nodes.tiling(min(width, nodes.LONGEST_TILE))
    tails, means = np.linspace(1, 0, risks), np.linspace(1, risks, width)
    yield Trial("minima and maxima", lambda on: on.rank_pmfs(on.upload(pmfs), beyond, rows))
    yield Trial("more ranks", lambda on: on.rank_pmfs(on.upload(pmfs), beyond, rows, 3))
    yield Trial("nodes", lambda on: on.on_nodes(on.upload(pmfs), beyond, rows, tiling)[0])
    yield Trial("FFT (cuFFT)", lambda on: on.fft.rfft(on.upload(pmfs), n=4 * width))
    yield Trial("Erlang tails", lambda on: on.upload(on.poisson_average(tails, 0, 0.0, means)))


def _of_measures(risks: int, count: int, rng: np.random.Generator) -> Iterator[Trial]:
    """Each risk is a point with half of the mass, and a few panels of even density."""
    rows, panels = np.arange(risks + 1, dtype=np.int64), _PANELS * risks
    masses = np.tile(GAUSS_WEIGHTS / (4 * _PANELS), (2, panels, 1))
    points = rows, rng.random(risks), np.full((2, risks), 0.5)
    measures = Measures.of_points(*points, totals=np.ones((2, risks)))._replace(
        panel_starts=_PANELS * rows,
        panel_middles=1 + rng.random(panels),
        panel_radii=rng.random(panels),
        panel_masses=masses,
    )
    placement, s = Placement(rows[:-1], np.ones(risks), np.ones(risks)), Arguments(0.1, 0.1j, count)
    yield Trial("Laplace transforms", lambda on: on.transforms(measures, placement, s))


def _of_moments(risks: int, states: int, rng: np.random.Generator) -> Iterator[Trial]:
    offsets, ones = rng.normal(size=(_MOMENT_POINTS, risks)), np.ones(risks)
    masses = rng.dirichlet(np.ones(_MOMENT_POINTS), (states, risks)).swapaxes(1, 2).copy()
    nodes, waves = np.linspace(-3, 3, states), 1j * np.linspace(0, 1, states)

    def cumulants(backend: Backend) -> DeviceArray:
        columns = backend.moment_coefficients(backend.upload(offsets), backend.upload(masses))
        backend.cumulant_columns(columns, ones, ones)
        return columns

    yield Trial("cumulants", cumulants)
    yield Trial("normal tails", lambda on: on.normal_tails(offsets[0], ones, np.ones(1), nodes))
    yield Trial("a pool's transform", lambda on: on.exponentials(offsets, waves, ones, -ones))
    chances, turns = rng.random((states, risks)) / risks, rng.random((risks, 2, 1))
    values, starts = np.exp(turns * waves), np.ones((states, states), complex)

    def two_valued(backend: Backend) -> DeviceArray:
        own, floors = backend.upload(chances), np.zeros(states)
        terms = backend.two_valued_products(backend.upload(starts), own, values, floors)
        return backend.upper_parts(terms, own, values)

    yield Trial("risks of two values", two_valued)
