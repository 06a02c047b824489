"""Linear systems: sampling, matrix equations and model reduction."""
