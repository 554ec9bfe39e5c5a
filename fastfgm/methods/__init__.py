"""The ways to sum a book. `choose` picks one, and each gives a `Law`."""
