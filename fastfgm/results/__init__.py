"""What an aggregation returns."""
