"""Fixed-structure output feedback, such as multivariable PID, as a stand-in for an MPC."""
