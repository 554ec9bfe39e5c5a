"""The sum of risks that take whole values, by FFT: the paper's Section 6 and Algorithm 1.

The lattice method and the Erlang method both stand on it. All amounts here are in cells.

    sweep               the spectra of one book under many copulas
    quantiles, shares   those queries, from a `LatticeSum`
    sum                 `LatticeSum`, which adds pmfs of the sum as queries need them
    sum_pmf             one such pmf, with the error of all that is read from it
    fast_path           VaR and TVaR in the body, from a spectrum alone
    tilting             the risks weighted by exp(t j), so that an FFT can see a far tail
    chernoff            the cells that hold the sum
    risks               what a method must say of its risks
    cut_pmfs            the risks' pmfs at one width and depth
    transforms          their moment generating functions and spectra
"""
