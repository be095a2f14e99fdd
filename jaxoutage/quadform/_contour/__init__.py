"""Tails by integrating along a contour through the saddle point."""
