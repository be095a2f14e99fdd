"""The public functions: argument checks, batch axes and documentation."""
