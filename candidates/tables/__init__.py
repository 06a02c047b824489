"""Lookup tables fitted to an MPC, and their refinement."""
