"""The sum's moments and Laplace transform, which need no distribution of the sum."""
