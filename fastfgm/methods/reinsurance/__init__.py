"""A year's claims under layers that have aggregate terms, such as a limit on reinstatements.

Claim i of N is X_i, and C_j is the total of the claims' parts in layer j. Either side is

    Y = Σ_i r(X_i) + Σ_j g_j(C_j),

where r and each g_j are piecewise linear. The terms depend on each other, so Y is no random sum.

    terms     r and the g_j
    chain     the law of Y on one lattice
    cells     a survival function from its means over cells
    table     the lattices of several spans, extrapolated to a span of 0
    side      an exact list of its values, or else that table

docs/developers/reinsurance.md has the method.
"""
