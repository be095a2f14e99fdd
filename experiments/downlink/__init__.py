"""Least power by the exact outage, beside the Bernstein relaxation and beside fixed directions."""
