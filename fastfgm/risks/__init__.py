"""One loss, as the immutable value that a user builds.

A risk checks its arguments once, and holds a family of one row, on which the methods compute. This
folder lies above the methods, since the cdf of a compound risk, or of a portfolio's total, is an
aggregation. `inputs`, `arguments`, `recipes` and `summed` keep the numbers that a risk was built
from, for its derivatives.
"""
