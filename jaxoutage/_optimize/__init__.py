"""Optimizers that solve many small problems at once. They know nothing of radios."""
