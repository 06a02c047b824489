"""Certificates of stability: by the margin of a tube MPC, or by reaching a linear core."""
