"""The plan of a `study`: its grid, its draws, and the calls of its methods and its score."""
