"""Where the results go: an xarray Dataset, the journal of an unfinished run, and NetCDF."""
