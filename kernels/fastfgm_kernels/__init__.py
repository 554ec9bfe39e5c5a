"""Arrays in, arrays out. Nothing here knows of `fastfgm`.

protocol   what a back end provides; `cpu` and `cuda` implement it
forms      the expectation over I of a product, for each structure of I
balanced   the same for END
lattice    the Fourier transforms of many pmfs
measures   losses as points and panels, for their Laplace transforms
shared_masses  the moments of many rows as matrix products
costs      the constants of time and size that choose a route
threads    one pool for all kernels; `lazy` has a cached property that is safe across a fork
"""
