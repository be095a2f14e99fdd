"""Sequential quadratic programming for one problem, on a flat vector of real variables."""
