"""What fastfgm is timed against. Each gets two threads wherever they help it."""

import itertools
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from fastfgm_kernels.arrays import FloatArray
from fastfgm_kernels.threads import serial_blas
from scipy import fft, special

THREADS = 2


def measures(pmf: FloatArray, level: float) -> tuple[float, float]:
    """VaR and TVaR, in cells."""
    var = int(np.searchsorted(np.cumsum(pmf), level))
    return var, var + float(pmf[var:] @ np.arange(len(pmf) - var)) / (1 - level)


def order_pmfs(pmf: FloatArray) -> FloatArray:
    larger = np.diff(np.cumsum(pmf) ** 2, prepend=0)
    return np.stack([2 * pmf - larger, larger])


def algorithm_1_spectra(pmfs: Sequence[FloatArray]) -> tuple[list[FloatArray], int]:
    length = fft.next_fast_len(len(pmfs) * max(map(len, pmfs)), real=True)
    return [fft.rfft(order_pmfs(pmf), length, workers=THREADS) for pmf in pmfs], length


def algorithm_1_sum(spectra: Sequence[FloatArray], vectors: Any, weights: Any) -> FloatArray:
    total = np.zeros(spectra[0].shape[1], complex)
    for vector, weight in zip(vectors, weights, strict=True):
        term = weight * spectra[0][vector[0]]
        for spectrum, state in zip(spectra[1:], vector[1:], strict=True):
            term *= spectrum[state]
        total += term
    return total


def algorithm_1(pmfs: Sequence[FloatArray], vectors: Any, weights: Any) -> FloatArray:
    """The paper's algorithm, on a fast length and over nonzero atoms only."""
    spectra, length = algorithm_1_spectra(pmfs)
    return fft.irfft(algorithm_1_sum(spectra, vectors, weights), length)


def lognormal_parameters(mean: float, cv: float) -> tuple[float, float]:
    spread = np.log1p(cv**2)
    return np.log(mean) - spread / 2, np.sqrt(spread)


def lognormal_bounds(
    variances: Sequence[float], span: float, levels: Sequence[float]
) -> FloatArray:
    """Both TVaR bounds under Markov 0.5 by Algorithm 1, with risks cut at a tail of 1e-10."""
    cdfs = []
    for variance in variances:
        mu, sigma = lognormal_parameters(10, np.sqrt(variance) / 10)
        edges = np.arange(span, np.exp(mu - sigma * special.ndtri(1e-10)), span)
        cdfs.append(special.ndtr((np.log(edges) - mu) / sigma))
    vectors = list(itertools.product((0, 1), repeat=len(cdfs)))
    weights = [np.prod(0.75 - 0.5 * np.abs(np.diff(vector))) / 2 for vector in vectors]
    found = []
    for zeros in ([0], [0, 0]):
        pmf = algorithm_1([np.diff(cdf, prepend=zeros) for cdf in cdfs], vectors, weights)
        found.append([measures(pmf, level)[1] * span for level in levels])
    return np.array(found)


def expert_length(pmfs: FloatArray, alpha: float) -> int:
    """The shortest fast length that holds all but 1e-12 of the sum. Finding it is not timed."""
    cells = np.arange(pmfs.shape[1])
    means = pmfs @ cells
    spread = np.sqrt((pmfs @ cells**2 - means**2).sum())
    pmf = expert(pmfs, alpha, fft.next_fast_len(int(means.sum() + 40 * spread), real=True))
    tail = np.cumsum(np.where(pmf > 1e-11 * pmf.max(), pmf, 0)[::-1])[::-1]
    return fft.next_fast_len(max(int((tail > 1e-12).sum()), len(cells)), real=True)


def expert(pmfs: FloatArray, alpha: float, length: int) -> FloatArray:
    """One pair of real FFTs for each risk, and the two-entry Markov recursion."""
    stay = (1 + alpha) / 2
    low, high, moved = np.full((3, length // 2 + 1), 0.5 + 0j)
    padded = np.zeros((2, length))
    for k, pmf in enumerate(pmfs):
        padded[:, : len(pmf)] = order_pmfs(pmf)
        pair = fft.rfft(padded)  # two rows are done faster side by side in one thread
        np.subtract(high, low, out=moved)
        moved *= 1 - stay
        low += moved
        low *= pair[0]
        high -= moved
        high *= pair[1]
        if k % 16 == 15:  # subnormal numbers are slow
            dead = np.abs(low.real) + np.abs(high.real) < 1e-100
            low[dead] = high[dead] = 0
    return fft.irfft(low + high, length)


def _all_order_pmfs(pmfs: FloatArray) -> FloatArray:
    """(d, 2, width)"""
    out = np.empty((len(pmfs), 2, pmfs.shape[1]))
    larger = np.cumsum(pmfs, axis=1, out=out[:, 1])
    twice = np.multiply(pmfs, 2, out=out[:, 0])
    larger *= 2
    larger -= pmfs
    larger *= pmfs
    twice -= larger
    return out


def _paired_off(matrices: Any, stay: float) -> Any:
    """Neighbouring (n, 2, 2, F) stretches of the chain, joined by one step. n must be even."""
    left, right = matrices[::2], matrices[1::2]
    moved = (1 - stay) * (right[:, 1] - right[:, 0])
    return (
        left[:, :, :1] * (right[:, 0] + moved)[:, None]
        + left[:, :, 1:] * (right[:, 1] - moved)[:, None]
    )


def _first_pairs(pairs: Any, stay: float) -> Any:
    """As `_paired_off`, for single risks, whose matrices are diagonal."""
    step = np.array([[stay, 1 - stay], [1 - stay, stay]])[:, :, None]
    return pairs[::2, :, None] * step * pairs[1::2, None]


def product_tree(pmfs: FloatArray, alpha: float) -> tuple[int, FloatArray]:
    """The sum's first cell and its pmf, for an even number of risks.

    A stretch of the chain is a 2 × 2 matrix of polynomials. Neighbours are multiplied pairwise by
    batched FFTs, and each product is trimmed to the cells that hold mass.
    """
    stay, first, level = (1 + alpha) / 2, 0, _all_order_pmfs(pmfs)
    while len(level) > 1:
        length = fft.next_fast_len(2 * level.shape[-1] - 1, real=True)
        spectra = fft.rfft(level, length, workers=THREADS)
        even = len(level) // 2 * 2
        joined = (_first_pairs if level.ndim == 3 else _paired_off)(spectra[:even], stay)
        if even < len(level):
            joined = np.concatenate([joined, spectra[even:]])
        level = fft.irfft(joined, length, workers=THREADS)
        held = level.sum(axis=(1, 2)) > 1e-15
        starts, ends = held.argmax(axis=1), length - held[:, ::-1].argmax(axis=1)
        width = int((ends - starts).max())
        starts = np.minimum(starts, length - width)
        windows = np.lib.stride_tricks.sliding_window_view(level, width, axis=3)
        level, first = windows[np.arange(len(level)), :, :, starts], first + int(starts.sum())
    return first, level.sum(axis=(0, 1, 2)) / 2


def pruned_window(pmfs: FloatArray, alpha: float) -> tuple[int, int, int]:
    """The first cell, length and frequencies that hold all but 1e-12. Finding them is not timed."""
    first, pmf = product_tree(pmfs, alpha)
    below = np.cumsum(pmf)
    low, high = np.searchsorted(below, [1e-12, below[-1] - 1e-12])
    length = fft.next_fast_len(int(high - low), real=True)
    spectrum = np.abs(fft.rfft(pmf[low : low + length], length))
    return first + int(low), length, int(np.flatnonzero(spectrum > 1e-11)[-1]) + 1


def pruned(pmfs: FloatArray, alpha: float, first: int, length: int, count: int) -> FloatArray:
    """The pmf from cell `first`, by fastfgm's own window and pruning in NumPy.

    It is one matrix product against a table of waves, and then the chain by pairs.
    """
    stay, angles = (1 + alpha) / 2, -2j * np.pi / length * np.arange(count)
    fine, coarse = (np.exp(np.outer(j, angles)) for j in (range(32), range(0, pmfs.shape[1], 32)))
    table = (coarse[:, None] * fine).reshape(-1, count)[: pmfs.shape[1]].view(float)

    def transformed(rows: FloatArray) -> Any:
        return _all_order_pmfs(rows).reshape(-1, pmfs.shape[1]) @ table

    with serial_blas(), ThreadPoolExecutor(THREADS) as pool:  # chunks stay in each core's cache
        parts = list(pool.map(transformed, np.array_split(pmfs, len(pmfs) // 60)))
    level = _first_pairs(np.concatenate(parts).view(complex).reshape(-1, 2, count), stay)
    while len(level) > 1:
        even = len(level) // 2 * 2
        level = np.concatenate([_paired_off(level[:even], stay), level[even:]])
    return fft.irfft(level.sum(axis=(0, 1, 2)) / 2 * np.exp(-angles * first), length)


def monte_carlo(variances: Sequence[float], theta: float, draws: int) -> tuple[float, float]:
    """VaR and TVaR at 0.99 of two lognormals with mean 10, by conditional inversion."""
    rng = np.random.default_rng(0)
    u, w = rng.random((2, draws))
    a = theta * (1 - 2 * u)
    v = 2 * w / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * w))
    total = np.zeros(draws)
    for variance, uniform in zip(variances, (u, v), strict=True):
        mu, sigma = lognormal_parameters(10, np.sqrt(variance) / 10)
        total += np.exp(mu + sigma * special.ndtri(uniform))
    tail = np.partition(total, draws - draws // 100)[draws - draws // 100 :]
    return tail[0], tail.mean()


def peer_aggregate(moments: Sequence[tuple[float, float]], span: float, shares: bool) -> FloatArray:
    """VaR and TVaR at 0.99, or else the shares of TVaR, from the `aggregate` package."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from aggregate import Portfolio

        severity = {"exp_en": 1, "sev_name": "lognorm", "freq_name": "fixed"}
        units = [
            {"name": f"U{k}", "sev_mean": mean, "sev_cv": cv, **severity}
            for k, (mean, cv) in enumerate(moments)
        ]
        portfolio = Portfolio("book", units)
        portfolio.update(log2=16, bs=span, add_exa=shares)
        var = portfolio.q(0.99)
        if not shares:
            return np.array([var, portfolio.tvar(0.99)])
        return portfolio.density_df.loc[var, [f"exgta_U{k}" for k in range(len(units))]].to_numpy()


def peer_openturns(moments: Sequence[tuple[float, float]]) -> float:
    import openturns as ot

    laws = [ot.LogNormal(*lognormal_parameters(mean, cv)) for mean, cv in moments]
    return float(ot.LinearCombinationDistribution(laws).computeQuantile(0.99)[0])
