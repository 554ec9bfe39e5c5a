import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import fastfgm as fgm


def losses(copula, n=30_000):
    """With many zeros and ties."""
    return np.floor(stats.expon.ppf(copula.sample(n, rng=1)) * 1.5)


@pytest.mark.parametrize(
    ("family", "copula"),
    [
        ("auto", fgm.Natural(3, {(0, 1): 0.4, (0, 1, 2): -0.4})),
        ("auto", fgm.Tree(8, {(0, k): 0.6 * (-1) ** k for k in range(1, 8)})),
        ("markov", fgm.Markov(12, -0.6)),
        ("exchangeable", fgm.Exchangeable([0.3, 0.1, 0.1, 0.1, 0.1, 0.3])),
    ],
)
def test_a_fit_recovers_the_copula_through_ties_and_zeros(family, copula):
    fitted = fgm.fit_copula(losses(copula), family)
    assert_allclose(fitted.spearman(), copula.spearman(), atol=0.025)
    assert fitted.theta((0, 1, 2)) == pytest.approx(copula.theta((0, 1, 2)), abs=0.12)


@pytest.mark.parametrize("family", ["general", "tree", "markov", "exchangeable"])
def test_a_pair_maximizes_the_exact_likelihood_of_its_cells(family):
    data = losses(fgm.Natural(2, [0.5]), 500)
    below, upto = (
        (stats.rankdata(data, own, axis=0) - (own == "min")) / 500 for own in ("min", "max")
    )

    def loss(theta):
        def cdf(u, v):
            return u * v * (1 + theta * (1 - u) * (1 - v))

        (a, c), (b, d) = below.T, upto.T
        return -np.log(cdf(b, d) - cdf(a, d) - cdf(b, c) + cdf(a, c)).sum()

    best = optimize.minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-9}).x
    assert fgm.fit_copula(data, family).theta((0, 1)) == pytest.approx(best, abs=1e-5)


def test_dependence_beyond_fgm_stops_at_the_edge_and_says_so():
    rng = np.random.default_rng(0)
    common = rng.exponential(size=2000)
    frame = pd.DataFrame(
        {"fire": common, "theft": rng.random(2000), "flood": common + rng.random(2000), "none": 0.0}
    )
    with pytest.warns(fgm.FitWarning) as caught:
        fitted = fgm.fit_copula(frame)
    assert fitted.theta((0, 2)) == pytest.approx(1, abs=1e-6)
    assert "fire and flood ask for 0.8" in str(caught[0].message)
    assert "get 0.333" in str(caught[0].message) and "understated" in str(caught[0].message)
    assert "tail dependence" in str(caught[1].message)


@pytest.mark.parametrize("d", [2, 5, 12])
def test_matched_correlations_have_the_most_entropy(d):
    """A Markov chain is the maximum-entropy law for its own correlations."""
    chain = fgm.Markov(d, 0.6)
    matched = fgm.match_spearman(chain.spearman())
    assert_allclose(matched.spearman(), chain.spearman(), atol=1e-11)
    assert matched.theta(range(d - d % 2)) == pytest.approx(chain.theta(range(d - d % 2)), abs=1e-9)


@pytest.mark.parametrize(
    "copula",
    [
        fgm.Independence(3),
        fgm.Independence(500),
        fgm.EPD(4),
        fgm.END(6),
        fgm.Markov(60, -0.7),
        fgm.Exchangeable.from_theta(40, {2: 0.02}),
        fgm.Blocks([fgm.END(5), fgm.EPD(20), fgm.Markov(30, 0.3)]),
    ],
    ids=repr,
)
def test_valid_matrices_are_matched_without_a_warning(copula):
    matched = fgm.match_spearman(copula.spearman())
    assert_allclose(matched.spearman(), copula.spearman(), atol=1e-7)
    assert isinstance(matched, fgm.Independence) == isinstance(copula, fgm.Independence)


@pytest.mark.parametrize("seed", range(4))
def test_an_invalid_matrix_gets_the_nearest_valid_one(seed):
    upper = np.triu(np.random.default_rng(seed).uniform(-0.5, 0.5, (6, 6)), 1)
    with pytest.warns(fgm.FitWarning, match="ask for"):
        matched = fgm.match_spearman(upper + upper.T + np.eye(6))
    i, j = np.triu_indices(6, 1)
    signs = np.array(list(itertools.product((1, -1), repeat=6)))
    corners = (signs[:, i] * signs[:, j]).T / 3
    weights = optimize.nnls(np.vstack([corners, np.full(64, 1e4)]), np.append(upper[i, j], 1e4))[0]
    assert_allclose(matched.spearman()[i, j], corners @ weights, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fgm.match_spearman([[1, 0.1], [0.2, 1]]), "symmetric"),
        (lambda: fgm.match_spearman([[1, 20], [20, 1]]), "between -1 and 1"),
        (lambda: fgm.match_spearman([[0, 0.1], [0.1, 0]]), "diagonal"),
        (lambda: fgm.match_spearman([1, 0.1]), "square"),
        (lambda: fgm.fit_copula([[1, 2], [3, np.nan], [4, 5]]), "NaN at index 1, 1"),
        (lambda: fgm.fit_copula(np.ones((5, 2)), "markof"), "did you mean 'markov'"),
        (lambda: fgm.fit_copula(np.ones((5, 20)), "general"), "use 'tree'"),
    ],
)
def test_bad_evidence_is_refused(call, message):
    with pytest.raises(fgm.InputError, match=message):
        call()
