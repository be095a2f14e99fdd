"""Channels, beams and random draws. This layer knows nothing of probabilities."""
