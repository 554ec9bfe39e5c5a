"""What can be asked of an expansion. Each is a `solve.Query`, and reads with an error estimate.

curves      the cdf, the tail, a mass, the density or the stop-loss premium at some amounts
quantiles   VaR, with `roots` for where one expansion crosses a level
shares      each risk's part in such a value, or in a TVaR
smoothing   the tail through a low-pass filter, for use in another sum
distortion  each risk's part in a distortion price, where the sum has atoms
"""
