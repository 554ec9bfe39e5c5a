"""FGM copulas, one structure of the Bernoulli vector I a file."""
