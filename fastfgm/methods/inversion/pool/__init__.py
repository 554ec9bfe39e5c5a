"""A long book's small rows as one *pool*, under a copula that has a common state.

Given that state the rows are independent, so their cumulants add. After one pass over the rows,
neither a frequency nor a value of the state costs anything for each of them. Each of these imports
only from those below it.

pilot            where such a sum lies
transform        its transform and the reverse pass, as a `state_integral`
variance         its variance
integral         one rule over the state, with the pool's transform in its integrand
nodes            the pool's own transform at some of those nodes
table            the pool's cumulants as a function of the state, and the reverse pass to its rows
shapes           the rows that differ only by a scale, and so share their cumulants
cumulants        some rows' cumulants at some values of the state
compound_scores  the moments of random sums under common factors
shared_scores    the moments of rows that have atoms, from one grid of scores for them all
"""
