"""Sums by a method that the test names, where the default call would take another."""

from fastfgm.copulas.base import state_law_of
from fastfgm.dispatch import Dispatcher
from fastfgm.methods import choose
from fastfgm.methods.contraction import Contraction
from fastfgm.methods.inversion.plan import Region
from fastfgm.methods.inversion.planner import Planner
from fastfgm.methods.inversion.problem import Problem
from fastfgm.methods.law import Method
from fastfgm.portfolio import book_of
from fastfgm.results.distribution import Distribution
from fastfgm.results.members import Risks
from fastfgm.settings import Settings
from fastfgm.what_ifs.analysis import Analysis
from fastfgm.what_ifs.subject import Subject


def by_method(portfolio, method, rtol=1e-6, effort=1, **settings):
    dispatcher, state_law = Dispatcher(Settings.resolve(**settings)), state_law_of(portfolio.copula)
    law = choose.solve(book_of(portfolio), state_law, dispatcher, rtol, effort, method)
    options = choose.SumOptions(dispatcher.settings)
    members = Risks(portfolio.names, {}, book_of(portfolio), state_law, options)
    subject = Subject(portfolio.names, book_of(portfolio), portfolio.copula, None, options)
    return Distribution(law, members, Analysis(subject, None), repr(portfolio), None)


def by_inversion(portfolio, rtol=1e-6, **settings):
    return by_method(portfolio, Method.INVERSION, rtol, **settings)


def first_plan(portfolio, x, rtol=1e-6):
    """The inversion's problem, and its first plan for that amount in the body of the sum."""
    book, dispatcher = book_of(portfolio), Dispatcher(Settings.resolve())
    law = state_law_of(portfolio.copula)
    problem = Problem(book, Contraction(law, book.rows, book.repeats, dispatcher.host), dispatcher)
    return problem, Planner(problem, rtol, effort=1).first_plan(x, Region.BODY)
