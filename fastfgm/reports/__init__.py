"""Results as people read them: in a terminal, as plots, and as an HTML page."""
