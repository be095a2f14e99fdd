"""Grids of settings over many draws: chunks, devices, resuming and labelled results."""
