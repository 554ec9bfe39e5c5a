"""From a book and a copula to the law of the sum."""
