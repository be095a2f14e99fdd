"""Beam design: sphere geometry, descent, the algorithms and the baselines."""
