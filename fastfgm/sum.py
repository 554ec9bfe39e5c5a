"""A portfolio as one risk."""

from .errors import InputError
from .portfolio import Portfolio, book_of, inputs_of
from .risks.base import BuiltInRisk
from .risks.recipes import keep_recipe
from .risks.summed import Summed
from .risks.total import TotalFamily


class Sum(BuiltInRisk, families=(TotalFamily,)):
    """The total of a portfolio: a book to put under a treaty, or one unit of a group.

    Each use of it in another portfolio is a risk of its own, with the same distribution.

    Examples:
        >>> book = fgm.Portfolio([fgm.Exponential(1), fgm.Exponential(1)])
        >>> round(fgm.Layer(fgm.Sum(book), deductible=3, limit=2).mean(), 4)
        0.2018
    """

    def __init__(self, portfolio: Portfolio) -> None:
        if not isinstance(portfolio, Portfolio):
            raise InputError(f"Sum takes a Portfolio, not {type(portfolio).__name__}")
        book, inputs = book_of(portfolio), inputs_of(portfolio)
        summed = Summed(portfolio.names, book, portfolio.copula, inputs, repr(portfolio))
        super().__init__(summed.family())
        keep_recipe(self, summed.recipe())
