"""The plan of a `sweep`: its grid, its channel draws, its algorithms and their programs."""
