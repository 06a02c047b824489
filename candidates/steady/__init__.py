"""Simple replacements for a steady-state optimiser."""
