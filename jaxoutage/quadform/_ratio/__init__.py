"""The law of a ratio of quadratic forms, such as an SINR."""
