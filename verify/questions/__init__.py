"""The questions that users ask of a reference and a candidate."""
