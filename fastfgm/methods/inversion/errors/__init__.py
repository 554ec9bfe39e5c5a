"""The errors of a value from a Fourier series, and the models of those that it cannot see itself.

kinds         the record of a value's errors, by kind
ripples       steps in the cdf at even distances, which are finer than the series' last wave
grain         atoms at uneven distances, which are too many to enumerate
claim_sample  a sample of the single claims, from which both of those are foreseen
"""
