"""The tails, quantiles and bounds of a `Form`, by whichever method is asked for."""
