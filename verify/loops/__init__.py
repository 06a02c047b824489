"""Controllers, the loops around them, and what is searched and compared in a run."""
