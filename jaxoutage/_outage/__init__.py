"""From channel and beams to outage and rate. This layer knows nothing of optimizers."""
