"""The part of a sum's law that is known exactly: its atoms, which a Fourier series would smear.

enumeration     the likeliest outcomes near an amount, and the correction that they make
deviations      the outcomes that it searches, as deviations from the likeliest one
components      the independent pieces that those are made of
compound_atoms  the atoms of one random sum
"""
