"""Design files, and beams that other programs saved as plain arrays."""
