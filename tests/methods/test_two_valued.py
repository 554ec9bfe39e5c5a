"""Loans and life policies under common factors, which need only their chances at each node."""

import numpy as np
import pandas as pd
import pytest
from fastfgm_kernels.cpu import two_valued
from forcing import by_method
from numpy.testing import assert_allclose
from reference import tail_weights
from reference_factors import EXACT, joint_law

import fastfgm as fgm
from bench import factor_states
from bench.common_factors import loan_tape
from fastfgm.methods import costs
from fastfgm.methods.law import Method


@pytest.fixture
def taken(monkeypatch):
    """It lists the numbers of risks that the kernel has been given."""
    counts, kernel = [], two_valued.two_valued_products

    def counted(starts, chances, values, floors):
        counts.append(len(values))
        return kernel(starts, chances, values, floors)

    monkeypatch.setattr(two_valued, "two_valued_products", counted)
    return counts


@pytest.mark.parametrize("last", [[0.9, 0.1], [0.6, 0.3, 0.1]], ids=["alone", "with a third value"])
@pytest.mark.parametrize("name", EXACT)
def test_four_of_unrelated_amounts_are_their_listed_outcomes(name, last, taken):
    """The first is likelier than not, the second has a floor, and the third is a gain."""
    pmfs = [np.array(pmf) for pmf in ([0.3, 0.7], [0.99, 0.01], [0.2, 0.8], last)]
    amounts = [[0, np.pi], [1.5, 9 * 2**0.5], [-np.e, 0], [0, 5**0.5, 7.1][: len(last)]]
    cells, chances = joint_law(EXACT[name], pmfs)
    outcomes = np.stack([np.take(own, cells[:, k]) for k, own in enumerate(amounts)], axis=1)
    order = np.argsort(outcomes.sum(axis=1))
    outcomes, chances, sums = outcomes[order], chances[order], outcomes.sum(axis=1)[order]
    hundredths = (np.rint(100 * pmf).astype(int) for pmf in pmfs)
    risks = map(fgm.Empirical, map(np.repeat, amounts, hundredths))
    total = by_method(fgm.Portfolio(list(risks), EXACT[name].copula()), Method.INVERSION)
    is_usual = (tails := 1 - chances.cumsum()) > 1e-3
    assert_allclose(total.sf(sums[is_usual] + 1e-9), tails[is_usual], 1e-6)
    in_tail = chances * tail_weights(chances, 0.95)[1]
    assert_allclose(total.tvar_allocation(0.95), in_tail @ outcomes, 0, 1e-6 * in_tail @ sums)
    assert taken


def by_convolution(states, amounts, chances, level):
    """VaR and the shares of TVaR, for whole amounts. The sum is convolved in every state."""
    given, cells = states.tails(chances), amounts.sum() + 1

    def pmf_of(risks):
        pmfs = np.zeros((len(given), cells))
        pmfs[:, 0] = 1
        for k in risks:
            pmfs = pmfs + given[:, [k]] * (np.roll(pmfs, amounts[k], axis=1) - pmfs)
        return pmfs

    everyone = np.arange(len(amounts))
    var, weights = tail_weights(states.chances @ pmf_of(everyone), level)
    shares = [
        amounts[k] * (states.chances * given[:, k]) @ pmf_of(np.delete(everyone, k))
        @ np.roll(weights, -amounts[k])
        for k in range(4)
    ]  # fmt: skip
    return [var, *shares]


D = 150
COPULAS = {
    "gaussian:0.6": lambda: factor_states.gaussian(0.6, D),
    "t:4:0.4": lambda: factor_states.student(0.4, 4, D),
    "gumbel:1.4": lambda: factor_states.gumbel(1.4, D),
    "clayton:0.8": lambda: factor_states.clayton(0.8, D, False),
}


@pytest.mark.parametrize("copula", COPULAS)
def test_many_loans_are_their_convolution_in_each_state(copula, stored, taken):
    """Some are equal, and so are one row of the book."""
    rng = np.random.default_rng(0)
    amounts, chances = rng.integers(1, 12, D), rng.choice([0.002, 0.01, 0.03, 0.2], D)
    frame = pd.DataFrame(
        {"distribution": "constant", "mean": amounts, "claim_probability": chances}
    )
    portfolio = fgm.Portfolio.from_frame(frame, copula)
    is_quick = copula.startswith("gaussian")  # The lattice is then taken by default.
    total = by_method(portfolio, Method.INVERSION) if is_quick else portfolio.aggregate()
    var, *shares = stored(lambda: by_convolution(COPULAS[copula](), amounts, chances, 0.995))
    assert total.value_at_risk(0.995) == var
    assert_allclose(total.tvar_allocation(0.995)[:4], shares, 1e-6)
    assert max(taken) >= 128


@pytest.mark.parametrize("loans", [200, 2500], ids=["no pool", "a pool"])
def test_a_tape_in_sectors_is_the_same_with_every_row_mixed(loans, monkeypatch, taken):
    tape = loan_tape(loans)
    copula = fgm.GaussianCopula.from_loadings(tape.pop("loading"), np.arange(loans) % 3, 0.5)
    portfolio = fgm.Portfolio.from_frame(tape, copula)
    found = (total := portfolio.aggregate()).tvar_allocation(0.999), total.std()
    assert taken
    taken.clear()
    monkeypatch.setattr(costs, "TWO_VALUED_SPEEDUP", 0.99)
    total = portfolio.aggregate()
    assert_allclose(found[0], total.tvar_allocation(0.999), 0, 1e-7 * found[0].sum())
    assert found[1] == pytest.approx(total.std(), rel=1e-9)
    assert not taken
