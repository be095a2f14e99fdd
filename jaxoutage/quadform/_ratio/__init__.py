"""The distribution of a ratio of Gaussian powers, such as an SINR."""
