"""The exact sum of risks on one lattice, whether they were given so or discretized.

law          queries in the user's units, passed on in cells to `methods.convolution`
support      which cells the sum can take
risks        the book, discretized
coarseness   whether a span is too coarse to trust
planning     how many cells a sum will need
"""
