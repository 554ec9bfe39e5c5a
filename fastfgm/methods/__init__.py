"""The ways of summing a book.

`choose` picks one of four, each in a folder of its own, and each gives a `law.Law`:

    inversion   any book, from its Laplace transform
    lattice     risks on one lattice, given so or discretized
    erlang      mixed Erlang risks
    outcomes    a few discrete risks, outcome by outcome

`signed` puts any of them to work on risks that can be negative, and `single` answers for one risk
that is built on a portfolio's total. `replicated` gives any of them an error under quasi-random
states. `batched` takes many scenarios of a batch at once, and `moments` and `sampling` need no
distribution of the sum. `reinsurance` tabulates a side of a treaty, and `event_parts` splits a
share among the parts that events hit. They know nothing of one another, and share:

    budget           the work that a task of many queries may do
    convolution      sums of risks that take whole values, by FFT
    costs            every constant of time or size that they plan by
    responses        how a law answers derivatives and what-ifs
    rough_scales     rough guesses for planning
    truncation       risks that can be negative, as ones that cannot
    book             the distinct risks, by family
    contraction      the copula, bound to a book's rows
    discretization   one family on a lattice
"""
