"""The sum of any risks, by inverting its Laplace transform. No risk is put on a grid.

In the order in which a query meets them:

    law         picks a window for each query, and improves it until the query meets `rtol`
    quantiles   finds VaR within a window, and how far off it may be
    windows     plans a window for an amount, and keeps those that were made
    survey      what is known before any series: where the sum lies, and what atoms it has
    surveys     one for each resolution that the series have needed
    window      one Fourier series of the sum, which grows within a budget
    estimates   values from a window, each with its error
    shares      each risk's part in such a value
    weighing    each risk's part in a distortion price, where the sum has atoms
    planning    the damping and period of a series, from Chernoff bounds
    listing     the likely atoms near an amount, which the series would blur
    moves       the outcomes that it searches, as moves from the likeliest one
    parts       the atoms that those are made of
    ripples     steps in the sum that are finer than the series can see
    grain       how coarse the atoms are that are too many to list
    claim_sample  the single claims, from which both of those are foreseen
    transform   the contraction of the risks' transforms, block by block
    risk_transforms  the risks' own, and their division into blocks
    blocks      the transforms of a few thousand risks
    random_sums  those of compound risks, from the transforms of their claims
    rules       one family of risks as points and panels
    scores      quantiles for the rule that a long book's smooth risks share
    tabled      a family that reads its random sums from tables
    sum_tables  the cdf of a compound risk, for its lower ranks or for a layer on it
    sum_atoms   the atoms of a compound risk

`memory` shares out the memory limit, `standalone` gives many compound risks' own TVaRs, and `sweep`
takes many copulas at once. For a few smooth risks, `small_law` first tries `extrapolation`.
"""
