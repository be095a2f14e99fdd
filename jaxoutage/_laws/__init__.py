"""`Gaussian` vectors of the user's own, and the laws of their SINR and power."""
