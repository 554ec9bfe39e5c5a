"""The sum's transform as an integral over a copula's common state.

Given that state the risks are independent, so the integrand is a product. It is the way for books
of two-valued risks under common factors, and `pool` adds one more factor to it. Each of these
imports only from those below it.

pilot         where such a sum lies, and the masses of its atoms
transform     the transform by finer and finer rules over the state, and the reverse pass
integral      one such rule
two_valued    the risks of two values, which need only their chances at each node
members       the classes of risks that have one row, one loading and one sector
"""
