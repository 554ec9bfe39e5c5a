"""Sums by a method that the test names, where the default call would take another."""

from fastfgm.copulas.base import rank_law_of
from fastfgm.dispatch import Dispatcher
from fastfgm.methods import choose
from fastfgm.methods.law import Method
from fastfgm.portfolio import book_of
from fastfgm.results.distribution import Distribution
from fastfgm.settings import Settings


def by_method(portfolio, method, rtol=1e-6, effort=1, **settings):
    dispatcher, rank_law = Dispatcher(Settings.resolve(**settings)), rank_law_of(portfolio.copula)
    law = choose.solve(book_of(portfolio), rank_law, dispatcher, rtol, effort, method)
    return Distribution(law, portfolio.names, repr(portfolio.copula), None)


def by_inversion(portfolio, rtol=1e-6, **settings):
    return by_method(portfolio, Method.INVERSION, rtol, **settings)
