"""Short ways that take many scenarios of a batch through the kernels at once.

Each saves a millisecond or two for a scenario, which is nothing to a single call and minutes to a
batch of 100,000. So they are used only there, and whatever they leave in doubt goes the usual way.

    together       sorts the scenarios into those that can go at once
    extrapolation  books of a few smooth risks, on three short lattices
    short_pmfs     books of a few short pmfs
"""
