"""From a Gaussian vector to the weights and mean powers of its quadratic form."""
