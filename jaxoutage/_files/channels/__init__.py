"""Channel files: which array is the channel, what its axes mean, and the variables beside it."""
