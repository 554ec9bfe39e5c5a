"""What an aggregation returns, whichever method made it."""
