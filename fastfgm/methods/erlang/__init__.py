"""Exact sums of mixed Erlang risks (the paper's Sections 4.1 and 4.2).

At one common rate, each risk is a random number of exponential stages. `stages` finds the laws of
those numbers, which add up as lattice risks do. In `law`, each query is then an average over the
Poisson count of the stages that have ended by the amount in question.
"""
