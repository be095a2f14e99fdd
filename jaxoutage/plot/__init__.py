"""Plots of studies and sweeps, of outage curves and of convergence. They need the `full` extra.

Each function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes. Lines
differ in their dashes and markers as well as in colour, so they can be told apart in grey.
"""

from jaxoutage.plot._curves import curves, distribution, feasibility, power, rate
from jaxoutage.plot._designs import convergence, outage

__all__ = ["convergence", "curves", "distribution", "feasibility", "outage", "power", "rate"]
