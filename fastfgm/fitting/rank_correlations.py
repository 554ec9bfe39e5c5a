"""A law of many ranks with given correlations.

Correlations do not fix a law, so this takes the ranks of a Gaussian copula. It starts from a fixed,
evenly spread sample of them, whose correlations are tuned to some 1e-4. Unless the pairs are too
many, it then reweighs the sample as little as it can, in relative entropy, to make them exact.
"""

import math

import numpy as np
from fastfgm_kernels.arrays import FloatArray, IntArray
from numpy.polynomial import legendre

from ..copulas.bernstein import Bernstein, evened, margins
from ..numerics import special
from ..settings import Settings

_FEWEST_ATOMS = 8192  # some twenty for each correlation of thirty risks
_ATOMS_A_MARGIN = 8  # at least, for each rank of each risk
_TUNING_ROUNDS = 12  # of the Gaussian's own correlations; each gains about a digit
_DEGREE = 8  # Newton's method holds this many moments of each margin, and a sweep does the rest
_RIDGES = 1e-2, 1e-4, 1e-6, 1e-9
"""They keep the weights finite where no law has the correlations, and cost about their own size."""
_NEWTON_STEPS = 25  # at most, for one ridge; it takes about ten
_SETTLED = 1e-12  # in the margins and in the slope of the dual
_SHORTEST_STEP = 1e-4  # of a line search
_ROUND_OFF = 1e-14  # in the dual's value
# of the atoms: weights any more uneven show that the target is out of reach
_FEWEST_EFFECTIVE = 0.02
_FEATURE_BYTES = 24  # each is held with two scaled copies
_MOST_REWEIGHED = 40  # risks, whose 780 pairs take a few seconds
_RANK_BYTES = 64  # for one risk in one atom, while the sample is tuned
_FAST_FALL = 0.25  # while each step cuts the slope to this part, the Hessian is not found again


def _nearest_root(matrix: FloatArray) -> FloatArray:
    """The symmetric root of a correlation matrix near this one, scaled to unit rows."""
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))


def _standardized(ranks: IntArray, order: int) -> FloatArray:
    return (ranks - (order - 1) / 2) / math.sqrt((order**2 - 1) / 12)


def _gaussian_ranks(wanted: FloatArray, order: int, count: int) -> IntArray:
    """(count, d), with correlations near those. The second half mirrors the first."""
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(len(wanted), rng=0).random(count // 2))
    latent = 2 * np.sin(np.pi / 6 * wanted)  # right if the ranks are many
    for _ in range(_TUNING_ROUNDS):
        root = _nearest_root(latent)
        scores = np.vstack([half, -half]) @ root.T
        ranks = np.asarray(scores.argsort(axis=0).argsort(axis=0) * order // count)
        values = _standardized(ranks, order)
        latent = root @ root.T + (wanted - values.T @ values / count)
    return ranks


class _Reweighing:
    """Each weight is exp(features @ multipliers), times a factor for each of its atom's ranks."""

    def __init__(self, ranks: IntArray, counts: IntArray, wanted: FloatArray, order: int) -> None:
        self._ranks, self._order, self.weights = ranks, order, counts / counts.sum()
        values, (i, j) = _standardized(ranks, order), np.triu_indices(len(wanted), 1)
        polynomials = legendre.legvander(np.linspace(-1, 1, order), min(order - 1, _DEGREE))
        moments = np.linalg.qr(polynomials)[0][:, 1:] * math.sqrt(order)  # with means of 0
        products = values[:, i] * values[:, j] - wanted[i, j]
        self._features = np.hstack([products, moments[ranks].reshape(len(ranks), -1)])
        """Each is to have a mean of 0."""
        self._is_correlation = np.arange(self._features.shape[1]) < len(i)
        self._multipliers = np.zeros(self._features.shape[1])
        self._hessian: FloatArray | None = None

    def settle(self, ridge: float) -> bool:
        """By Newton's method on the dual. Says whether it converged."""
        features, ridges = self._features, ridge * self._is_correlation
        earlier = math.inf
        for _ in range(_NEWTON_STEPS):
            uneven = np.abs(self._order * margins(self._ranks, self.weights, self._order) - 1).max()
            self.weights = evened(self._ranks, self.weights, self._order)
            slope = self.weights @ features + ridges * self._multipliers
            if max(uneven, np.abs(slope).max()) < _SETTLED:
                return True
            if self._hessian is None or np.abs(slope).max() > max(_FAST_FALL * earlier, _SETTLED):
                scaled = features * np.sqrt(self.weights)[:, None]
                self._hessian = scaled.T @ scaled
            curve, earlier = self._hessian + np.diag(ridges + _SETTLED), np.abs(slope).max()
            self._descend(-np.linalg.solve(curve, slope), ridges)
        return False

    def _descend(self, step: FloatArray, ridges: FloatArray) -> None:
        def dual(weights: FloatArray, multipliers: FloatArray) -> float:
            return float(weights.sum() + ridges @ multipliers**2 / 2)

        change, size, before = self._features @ step, 1.0, dual(self.weights, self._multipliers)
        while size > _SHORTEST_STEP:
            with np.errstate(over="ignore"):
                moved = self.weights * np.exp(size * change), self._multipliers + size * step
            if dual(*moved) <= before + _ROUND_OFF:
                self.weights, self._multipliers = moved
                return
            size /= 2


def with_rank_correlations(wanted: FloatArray, order: int) -> Bernstein:
    """Where that matrix is out of reach, the correlations come as near as the weights allow."""
    d = len(wanted)
    count = max(
        _FEWEST_ATOMS, 2 ** math.ceil(math.log2(_ATOMS_A_MARGIN * min(d, _MOST_REWEIGHED) * order))
    )
    is_reweighed = d <= _MOST_REWEIGHED
    size = count * d * (_FEATURE_BYTES * (d / 2 + _DEGREE) if is_reweighed else _RANK_BYTES)
    Settings.resolve().reserve(
        size, f"matching {d} risks at order {order}", "use a lower order, or a Gaussian copula"
    )
    sample = _gaussian_ranks(wanted.clip(-1, 1), order, count)
    ranks, counts = np.unique(sample, axis=0, return_counts=True)
    best = counts / count
    if not is_reweighed:
        return Bernstein(ranks, _with_even_margins(ranks, best, order), order)
    reweighing = _Reweighing(ranks, counts, wanted.clip(-1, 1), order)
    for ridge in _RIDGES:
        with np.errstate(all="ignore"):  # a weight may vanish, and then it is not settled
            is_settled = reweighing.settle(ridge)
        if not is_settled or count * (reweighing.weights**2 / counts).sum() > 1 / _FEWEST_EFFECTIVE:
            break
        best = reweighing.weights
    if best is not reweighing.weights:
        best = _with_even_margins(ranks, best, order)
    return Bernstein(ranks, best, order)


def _with_even_margins(ranks: IntArray, weights: FloatArray, order: int) -> FloatArray:
    for _ in range(_NEWTON_STEPS):
        weights = evened(ranks, weights, order)
    return weights
