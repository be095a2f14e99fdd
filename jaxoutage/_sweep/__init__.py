"""Sweeps: several algorithms compared over a grid of settings, on the same channel draws.

`api.sweep` checks its arguments into a plan (`planning`), computes the plan chunk by chunk
(`running`), and keeps the results in memory or in a file (`storing`).
"""
