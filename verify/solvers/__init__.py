"""Adapters to the numerical solvers. Each guards against the known faults of its library."""
