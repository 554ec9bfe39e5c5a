"""The laws of the hidden states, one structure a file (the paper's Section 2.2).

Each file holds a `RankLaw`, which the methods compute with, and the `Copula` classes that check a
user's arguments and build one. `common_factor` holds the copulas whose states are not ranks, and
`state_law` says what the methods need of either kind. For what-ifs, `parameters` has a copula's
numeric inputs, and `newcomers` the place that it gives a new risk.
"""
