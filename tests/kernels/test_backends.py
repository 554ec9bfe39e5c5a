"""Each back end's kernels, against the definitions. Sizes divide no block, tile or segment."""

import functools
import itertools

import numpy as np
import pytest
import reference
import reference_ranks as ranks
from fastfgm_kernels.cpu.nufft import NufftSeries
from fastfgm_kernels.factor_forms import AtPoints
from fastfgm_kernels.lattice import nodes
from fastfgm_kernels.measures import GAUSS_NODES, GAUSS_WEIGHTS, Arguments, Measures, Placement
from fastfgm_kernels.protocol import Pairs, Polynomials
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats

from fastfgm.copulas.base import state_law_of


def values(rng, *shape):
    return rng.uniform(0.97, 1, shape) * np.exp(0.1j * rng.normal(size=shape))


def check(backend, form, definition, d, columns, order=2):
    """`definition` maps (d, order, columns) factors to the contraction."""
    rng = np.random.default_rng(0)
    rows = np.sort(rng.integers(max(d * 2 // 3, 1), size=d))
    pairs, slopes = values(rng, 2, rows.max() + 1, order, columns)
    bound, on_device = form(rows), (backend.upload(pairs), backend.upload(slopes))
    assert_allclose(
        backend.download(bound.value(backend, on_device[0])), definition(pairs[rows]), rtol=1e-12
    )
    tangents = backend.download(bound.tangents(backend, *on_device))
    cotangents = backend.download(bound.cotangents(backend, on_device[0]))
    for k in {0, d // 2, d - 1, min(16, d - 1)}:
        replaced = pairs[rows]
        replaced[k] = slopes[rows[k]]
        assert_allclose(tangents[k], definition(replaced), rtol=1e-12)
        replaced[k] = 1  # The risk is dropped.
        assert_allclose(cotangents[k].sum(axis=0), definition(replaced), rtol=1e-12)
        replaced[k, 1:] = 0
        assert_allclose(cotangents[k, 0], definition(replaced), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(("d", "columns"), [(1, 1), (2, 3), (9, 131)])
@pytest.mark.parametrize("name", reference.STRUCTURES)
def test_small_contractions_match_enumeration(backend, name, d, columns):
    copula, law = reference.structure(name, d, np.random.default_rng(d))

    def enumerated(pairs):
        return sum(p * pairs[np.arange(d), v].prod(axis=0) for v, p in law.items())

    check(backend, lambda rows: state_law_of(copula).form(rows, False), enumerated, d, columns)


@pytest.mark.parametrize(("d", "points", "columns"), [(1, 1, 1), (5, 301, 67)])
def test_products_at_points_match_scipys_splines(backend, d, points, columns):
    rng, states = np.random.default_rng(d), 7
    places, weights = rng.uniform(1, states - 2, (points, d)), rng.random(points)
    factors, form = values(rng, d, states, columns), AtPoints(places, weights)
    bases = interpolate.BSpline(np.arange(states + 3) - 1.5, np.eye(states), 2)(places.T)
    at_points, on_device = bases @ factors, backend.upload(factors)
    products = weights[:, None] * at_points.prod(axis=0)
    assert_allclose(backend.download(form.value(backend, on_device)), products.sum(axis=0), 1e-12)
    cotangents = bases.transpose(0, 2, 1) @ (products / at_points)
    assert_allclose(backend.download(form.cotangents(backend, on_device)), cotangents, 1e-12, 1e-15)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("d", [37, 290])
@pytest.mark.slow
def test_long_contractions_match_plain_recursions(backend, d, exact):
    fgm, rng = reference.fgm, np.random.default_rng(d)
    parent = [rng.integers(max(k - 9, 0), k) for k in range(1, d)]
    vectors = rng.random((150, d)) < 0.5
    vectors = np.vstack([vectors, ~vectors])

    def on_tree(parents):
        def contraction(pairs):
            held = pairs.copy()
            for k in range(d - 1, 0, -1):
                held[parents[k - 1]] *= 0.8 * held[k] + 0.2 * held[k, ::-1]
            return held[0].mean(axis=0)

        return contraction

    def by_count(law):
        def contraction(pairs):
            coefficients = np.ones((1, pairs.shape[2]), complex)
            for low, high in pairs / 2:
                coefficients = np.pad(coefficients * low, ((0, 1), (0, 0))) + np.pad(
                    coefficients * high, ((1, 0), (0, 0))
                )
            return (law / stats.binom.pmf(np.arange(d + 1), d, 0.5)) @ coefficients

        return contraction

    counts = stats.betabinom.pmf(np.arange(d + 1), d, 3, 3)
    for copula, definition in [
        (fgm.Markov(d, 0.6), on_tree(range(d - 1))),
        (fgm.Tree(d, {(k + 1, p): 0.6 for k, p in enumerate(parent)}), on_tree(parent)),
        (fgm.END(d), by_count(fgm.END(d).count_pmf)),
        (fgm.Exchangeable(fgm.END(d).count_pmf), by_count(fgm.END(d).count_pmf)),
        (fgm.Exchangeable(counts), by_count(counts / counts.sum())),
        (
            fgm.Atoms(vectors, np.full(300, 1 / 300)),
            lambda pairs: (
                np.where(vectors[:, :, None], pairs[:, 1], pairs[:, 0]).prod(axis=1).mean(axis=0)
            ),
        ),
    ]:
        check(
            backend,
            lambda rows, copula=copula: state_law_of(copula).form(rows, exact),
            definition,
            d,
            19,
        )


@pytest.mark.parametrize(("width", "beyond"), list(itertools.product([1, 7, 256, 601], [0, 0.1])))
def test_order_pairs(backend, width, beyond):
    pmfs = np.random.default_rng(0).random((3, width)) * 0.8 ** np.arange(width)
    pmfs *= (1 - beyond) / pmfs.sum(axis=1, keepdims=True)
    found = backend.rank_pmfs(backend.upload(pmfs), np.full(3, float(beyond)), np.array([2, 0]))
    expected = np.array([reference.order_pmfs(np.append(pmfs[row], beyond)) for row in (2, 0)])
    assert_allclose(backend.download(found), expected[:, :, :-1], rtol=1e-13)


@pytest.mark.parametrize(("d", "columns", "order"), [(1, 1, 3), (3, 19, 7), (5, 131, 4)])
@pytest.mark.parametrize("name", ranks.STRUCTURES)
def test_contractions_of_many_ranks_match_enumeration(backend, name, d, columns, order):
    copula, law = ranks.structure(name, d, order, np.random.default_rng(d))

    def enumerated(factors):
        return sum(law[v] * factors[np.arange(d), v].prod(axis=0) for v in np.ndindex(law.shape))

    form = state_law_of(copula).form
    check(backend, lambda rows: form(rows, False), enumerated, d, columns, order)


@pytest.mark.parametrize(
    ("width", "order", "beyond"), [(1, 3, 0), (7, 9, 0.1), (270, 4, 0), (9, 64, 0)]
)
def test_rank_pmfs_keep_their_digits_in_both_tails(backend, width, order, beyond):
    pmf = np.random.default_rng(0).random(width) * np.exp(-60 * np.linspace(-1, 1, width) ** 2)
    pmf[width // 2 + 1 :: 3] *= 1e-20  # light cells between heavy ones
    pmf[2::5] = 0
    pmf *= (1 - beyond) / pmf.sum()
    found = backend.rank_pmfs(
        backend.upload(pmf[None]), np.array([1.0 * beyond]), np.array([0]), order
    )
    expected = ranks.exact_rank_pmfs(np.append(pmf, beyond), order)[:, :-1]
    assert_allclose(backend.download(found)[0], expected, rtol=2e-12, atol=1e-250)


def polynomial_measures(rng, ranks):
    """Rows of points and of panels with cubic densities, and each row's own parts."""
    rows, parts = [], []
    for points, panels in ((3, 0), (0, 2), (300, 5)):
        x, masses = rng.uniform(0, 4, points), rng.random((ranks, points)) / (points + 1)
        edges = np.cumsum(rng.uniform(0, 1, panels + 1) ** 3)
        middles, radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        cubics = rng.random((4, ranks, panels)) + np.array([3, 0, 0, 0])[:, None, None]
        on_nodes = np.polynomial.polynomial.polyval(GAUSS_NODES, cubics) * GAUSS_WEIGHTS
        totals = (masses.sum(axis=1) + on_nodes.sum(axis=(1, 2)))[:, None]
        starts = np.array([0, points]), np.array([0, panels])
        rows.append(Measures(totals, starts[0], x, masses, starts[1], middles, radii, on_nodes))
        parts.append((x, masses, middles, radii, cubics))
    return Measures.joined(rows), parts


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ranks", [1, 2, 5])
@pytest.mark.parametrize(
    "s",
    [
        Arguments(0.001, 0.002j, 7),
        Arguments(0.7, 0.21j, 1100),
        Arguments(-0.4 + 30j, 1j, 3),
        Arguments(0.01, None, 11),
        Arguments(-0.01, -0.3, 30),
    ],
)
def test_transforms_of_points_and_panels(backend, s, ranks, weighted):
    measures, parts = polynomial_measures(np.random.default_rng(0), ranks)
    placement = Placement(np.array([2, 0, 1, 2]), np.array([1.0, 0, 0.5, 2]), 0.8 ** np.arange(4))
    found = backend.download(backend.transforms(measures, placement, s, weighted))
    t, weights = special.roots_legendre(200)
    for result, row, centre, scale in zip(found, *placement[:3], strict=True):
        points, masses, middles, radii, cubics = parts[row]
        x = np.append(points, middles[:, None] + radii[:, None] * t)
        dense = (np.polynomial.polynomial.polyval(t, cubics) * weights).reshape(ranks, -1)
        masses = np.hstack([masses, dense]) * x**weighted
        waves = np.exp(-np.outer((x - centre) * scale, s.values))
        assert (np.abs(result - masses @ waves) <= 1e-12 * (masses @ np.abs(waves))).all()


@pytest.mark.parametrize(
    ("weighted", "first", "count"), [(False, 150, 1), (False, 0, 1031), (True, 150, 300)]
)
def test_transforms_of_thousands_of_points(backend, weighted, first, count):
    rng, s = np.random.default_rng(0), Arguments(0.3 + first * 1j, 0.25j, count)
    points, masses = np.sort(rng.uniform(0, 30, 5000)), rng.random((2, 5000)) / 2500
    measures = Measures.of_points(np.array([0, 5000]), points, masses, masses.sum(axis=1)[:, None])
    placement = Placement(np.array([0]), np.array([2.0]), np.array([0.9]), 1.0)
    (found,) = backend.download(backend.transforms(measures, placement, s, weighted))
    waves = np.exp(-np.outer((points - 2) * 0.9, s.values))
    assert_allclose(found, masses * points**weighted @ waves - 1, rtol=0, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_transforms_of_hundreds_of_panels_beside_points(backend, weighted):
    rng, s = np.random.default_rng(0), Arguments(0.3, 0.25j, 1500)
    edges = np.cumsum(10 ** rng.uniform(-4, -0.3, 301))
    middles, radii = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    points, masses, panel_masses = rng.uniform(0, 9, 40), rng.random(40) / 80, rng.random(300) / 300
    totals, on_nodes = (
        [[masses.sum() + panel_masses.sum()]],
        np.outer(panel_masses, GAUSS_WEIGHTS / 2),
    )
    of_points = np.array([0, 40]), points, masses[None]
    measures = Measures(
        np.array(totals), *of_points, np.array([0, 300]), middles, radii, on_nodes[None]
    )
    placement = Placement(np.array([0]), np.array([2.0]), np.array([0.9]), 1.0)
    ((found,),) = backend.download(backend.transforms(measures, placement, s, weighted))
    # Each panel is uniform, so its transform is sinh(z) / z.
    z = 0.9 * np.outer(radii, s.values)
    shapes = np.sinh(z) / z
    if weighted:
        slopes = np.where(abs(z) < 1e-2, z / 3 + z**3 / 30, (np.cosh(z) - shapes) / z)
        shapes = middles[:, None] * shapes - radii[:, None] * slopes
    waves = np.exp(-np.outer((np.append(points, middles) - 2) * 0.9, s.values))
    expected = (masses * points**weighted) @ waves[:40] + panel_masses @ (shapes * waves[40:])
    assert_allclose(found, expected - 1, rtol=0, atol=1e-12)


@pytest.mark.parametrize("terms", [1, 37, 5000])
def test_a_nufft_series_is_its_sum_term_by_term(terms):
    rng = np.random.default_rng(terms)
    c, turns = (
        values(rng, terms) / np.arange(1, terms + 1),
        np.append(rng.uniform(-2, 2, 50) / 3, 0.5),
    )
    expected = np.exp(2j * np.pi * (np.outer(turns.astype(np.longdouble), range(terms)) % 1)) @ c
    assert_allclose(NufftSeries.real_part(c).at(turns).real, expected.real, rtol=0, atol=1e-13)
    assert_allclose(NufftSeries.of_band(c).at(turns), expected, rtol=0, atol=1e-11)


def test_a_transform_less_one_keeps_its_digits(backend):
    points, masses = np.array([1.0, 3.0]), np.array([[0.3, 0.7]])
    measures = Measures.of_points(np.array([0, 2]), points, masses, np.ones((1, 1)))
    s, placement = Arguments(1e-12, 1e-12j, 5), Placement(np.array([0]), np.zeros(1), np.ones(1), 1)
    found = backend.download(backend.transforms(measures, placement, s))
    assert_allclose(found[0], masses @ np.expm1(-np.outer(points, s.values)), rtol=1e-13)


def test_erlang_tail_sums_up_to_a_shape_of_a_million(backend):
    for shape in (1, 30, 2000, 10**6):
        means = np.append(0, stats.gamma.isf([0.999, 0.5, 1e-3, 1e-5], shape))
        found = backend.poisson_average(np.ones(shape), 0, 0.0, means)
        assert_allclose(found, stats.gamma.sf(means, shape), rtol=1e-10)
    assert backend.poisson_average(np.ones(3), 0, 0.0, np.array([600.0]))[0] == pytest.approx(
        np.exp(-600) * (1 + 600 + 600**2 / 2), rel=1e-12
    )


@pytest.mark.parametrize("d", [1, 21, 50])
def test_tangents_of_a_stretch_of_a_longer_chain(backend, d):
    rng, stay = np.random.default_rng(d), 0.8
    (pairs, slopes), ends = values(rng, 2, d, 2, 5), values(rng, 2, 2, 5)
    step = np.array([[stay, 1 - stay], [1 - stay, stay]])
    on_device = backend.upload(pairs), backend.upload(slopes)
    cotangents = backend.chain_cotangents(on_device[0], np.arange(d), stay, backend.upload(ends))
    found = backend.along(cotangents, on_device[1], np.arange(d))
    for k in {0, d // 2, d - 1}:
        message = ends[0] / 2
        for i in range(d):
            message = step @ message * (slopes if i == k else pairs)[i]
        assert_allclose(backend.download(found)[k], (message * ends[1]).sum(axis=0), rtol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_transforms_of_points_at_a_long_run_of_frequencies(backend, weighted):
    rng, starts = np.random.default_rng(0), np.array([0, 2, 2, 45, 47])
    points, masses = rng.uniform(0, 3, 47), rng.random((2, 47))
    rows = [slice(*starts[row : row + 2]) for row in range(4)]
    totals = np.stack([masses[:, own].sum(axis=1) for own in rows], axis=1)
    placement = Placement(np.array([3, 2, 1, 0, 2]), rng.random(5), rng.uniform(0.5, 1, 5))
    s = Arguments(0.3 + 150j, 0.25j, 1031)
    measures = Measures.of_points(starts, points, masses, totals)
    found = backend.download(backend.transforms(measures, placement, s, weighted))
    for result, row, centre, scale in zip(found, *placement[:3], strict=True):
        x = points[rows[row]]
        waves = np.exp(-np.outer((x - centre) * scale, s.values))
        assert_allclose(result, masses[:, rows[row]] * x**weighted @ waves, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("width", "tile"), [(97, 97), (1000, 1000), (300, 1000), (3001, 256)])
def test_masses_on_nodes_keep_slow_waves(backend, width, tile):
    pmfs, rows = np.random.default_rng(width).dirichlet(np.ones(width), 5), np.array([3, 0, 4])
    masses, heights = backend.on_nodes(backend.upload(pmfs), np.zeros(5), rows, nodes.tiling(tile))
    larger = np.diff(np.cumsum(pmfs[rows].astype(np.longdouble), axis=1) ** 2, prepend=0)
    expected, angles = np.stack([2 * pmfs[rows] - larger, larger], axis=1), np.arange(15) / tile
    found = backend.download(masses) @ np.exp(1j * np.outer(nodes.places(tile, width), angles))
    assert_allclose(
        found, expected @ np.exp(1j * np.outer(range(width), angles)), atol=3e-14, rtol=0
    )
    steps = np.abs(np.diff(expected, prepend=0, append=0)).sum(axis=2).max(axis=1)
    assert_allclose(heights, steps / 2, rtol=1e-12)


@pytest.mark.parametrize(("polynomials", "stored"), [(1, 0), (0, 5), (45, 0), (31, 9)])
def test_a_chain_whose_first_rows_are_polynomials(backend, polynomials, stored):
    rng, stay, columns = np.random.default_rng(stored), 0.8, 131
    t, d = 0.3 * values(rng, columns), 2 * (polynomials + stored) + 1
    rows, step = rng.integers(polynomials + stored, size=d), np.array([[4, 1], [1, 4]]) / 5

    def some_pairs():
        coefficients, rest = (
            rng.normal(0, 0.1, (polynomials, 2, 7)),
            values(rng, stored, 2, columns),
        )
        coefficients[:, :, 0] += 1
        first = np.polynomial.polynomial.polyval(t, coefficients.transpose(2, 0, 1))
        given = Pairs(backend.upload(rest), Polynomials.at(coefficients, t))
        return given, np.concatenate([first, rest])[rows]

    def product(of_risks):
        return functools.reduce(np.matmul, (step * pair.T[:, None] for pair in of_risks))

    (pairs, own), (others, theirs) = some_pairs(), some_pairs()
    found = backend.download(backend.chain(pairs, rows, np.ones(d, np.int64), stay))
    assert_allclose(found, product(own).transpose(1, 2, 0), rtol=1e-11)
    ends, weights = values(rng, 2, 2, columns), values(rng, 3, columns)
    tangents = backend.chain_tangents(pairs, others, rows, stay, ends, weights)
    for k in range(d):
        replaced = product([*own[:k], theirs[k], *own[k + 1 :]])
        expected = weights @ np.einsum("af,fab,bf->f", ends[0], replaced, ends[1]) / 2
        assert_allclose(tangents[:, k], expected, rtol=1e-11)


def test_many_chains_at_once(backend):
    pairs, stays = values(np.random.default_rng(0), 3, 2, 70), np.linspace(0, 1, 19)
    rows, repeats = np.array([0, 2, 1, 0]), np.array([1, 40, 3, 2])
    found = backend.download(backend.chain_values(backend.upload(pairs), rows, repeats, stays))
    for stay, own in zip(stays, found, strict=True):
        message = np.full((2, 70), 0.5)
        for row in np.repeat(rows, repeats):
            message = (stay * message + (1 - stay) * message[::-1]) * pairs[row]
        assert_allclose(own, message.sum(axis=0), rtol=1e-10)
