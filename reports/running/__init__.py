"""Running candidates as tasks, on local processes or on a cluster."""
