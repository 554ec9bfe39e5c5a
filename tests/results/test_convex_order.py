import pytest

import fastfgm as fgm


@pytest.mark.parametrize(
    "risk", [fgm.Discrete([0.5, 0.2, 0.3]), fgm.Exponential(1), fgm.Lognormal(0, 0.5)]
)
def test_convex_order(risk):
    copulas = fgm.END(3), fgm.Independence(3), fgm.EPD(3), fgm.Natural(3, {(0, 1, 2): 1})
    end, independent, epd, odd = (fgm.Portfolio([risk] * 3, c).aggregate() for c in copulas)
    assert end.convex_order(independent) == odd.convex_order(epd) == "smaller"
    assert epd.convex_order(end) == "larger"
    assert (
        independent.convex_order(fgm.Portfolio([risk] * 3, fgm.Markov(3, 0)).aggregate()) == "equal"
    )
    assert odd.convex_order(independent) == "not ordered"  # equal variances, different laws
    assert end.convex_order(fgm.Portfolio([risk] * 2).aggregate()) == "not ordered"
