"""Array kernels for sums under FGM copulas. Internal: nothing here is a public API."""
