"""What a sweep computes: its grid, its algorithms and their options, and its channel draws."""
