"""The law of the ranks I, one structure a file (the paper's Section 2.2).

Each file holds a `RankLaw`, which the methods compute with, and the `Copula` classes that check a
user's arguments and build one.
"""
