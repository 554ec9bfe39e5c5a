"""A book's rows as Laplace transforms, in each hidden state. No copula's structure comes into it.

book_transforms    all the rows, divided into blocks
block              a few thousand rows, sorted into kinds
protocol           what every kind of row gives
quadrature_rows    the kind that is a quadrature rule of points and panels
compound_rows      the kind that is a random sum, with `random_sums` for its transform
compound_table     the survival function of a random sum, which dependence and layers need
compound_series    the Fourier series from which that table is sampled
compound_accuracy  when such a series is long enough
compound_ripples   where its transform may come back, past its end
moment_rows        the kind that is a short polynomial, with `state_series` for its coefficients
small_rows         which rows are small enough for that
state_moments      the one rule that gives most such rows' moments
compound_moments   those of random sums, with `compound_ranks` for what a rank adds
compound_lattice   the short lattices that give a small random sum's survival function
totals             the kind that is a portfolio's total
tabulated          a family that reads its random sums from tables
fitting            the choice of a rule for a family, and the rules of atoms and mixtures
normal_scores      the rule that a long book's smooth risks share
panel_rules        the rule of polynomial panels, which suits any risk
banded_panels      such panels among hundreds of states
rule               what a rule holds, and what it must get right
"""
