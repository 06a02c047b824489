"""Graphs written as mixed-integer linear programs."""
