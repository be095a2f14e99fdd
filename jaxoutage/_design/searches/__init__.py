"""The searches that optimise an exact outage objective."""
