"""Copulas under which the risks are independent given a few continuous factors.

A risk's law given the factors is written as a mixture of a fixed basis of laws, which are the
states that the methods see. The factors are then integrated out inside the contraction.

    elliptical, archimedean           the public classes
    elliptical_law, archimedean_law   their `StateLaw`s
    elliptical_model                  the states and the form of a Gaussian or t copula
    normal_forms, student, sobol      its parts: normal factors, the common scale, and points
    structures, matrices              correlations as factors; checking and recognizing a matrix
    generators                        the Gumbel and Clayton families
    frailties                         quadrature rules over gamma and stable variables
    basis, scales                     the basis of laws, and the latent scales that it lies on
"""
