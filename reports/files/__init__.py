"""Reading the files that a study names, and writing reports safely."""
