"""What every kind of law can get from its tails: quantiles, the density and expectations."""
