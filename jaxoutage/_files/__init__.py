"""Channel and design files. This layer knows nothing of numerical methods."""
