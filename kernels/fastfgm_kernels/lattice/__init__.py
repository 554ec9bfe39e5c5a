"""The Fourier transform of a sum of risks that take whole values: Algorithm 1 of the paper.

    spectra      the risks' transforms and their contraction, in bounded memory
    pruning      which frequencies matter
    stretches    parts of a chain on shorter circles, where all frequencies do
    routes       the cheapest way to the transforms at those
    nodes        low frequencies, from a few nodes that stand for many cells
    transforms   any frequencies, by FFT or by a matrix product
    pmfs         the risks' pmfs, and those of their order statistics

A *cell* is one point of the lattice, and a *row* is one distinct risk. Costs are rough nanoseconds
on one core. They only choose between routes, so a wrong one costs time and not accuracy.
"""
