"""Beam design: the objectives, the searches that optimise them, and the classical baselines."""
