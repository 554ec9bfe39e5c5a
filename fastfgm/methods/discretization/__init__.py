"""One family on a lattice (the paper's Section 7).

    moments          moments of any family, before and after discretization
    compounds        a family's random sums as tables on the lattice
    compounding      the pmf of one random sum
    summed_moments   moments of a discretized family that has no random sum
    cells            the masses of its cells
    smooth           the same from a few values of the cdf, for a long smooth row
    grid             the lattice, and where an amount goes on it

A *cell* is one point of the lattice. It is counted in spans from 0, and held as a float.
"""
