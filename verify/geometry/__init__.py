"""Polytopes, by their rows and by their vertices."""
