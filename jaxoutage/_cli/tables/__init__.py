"""The tables of results that the commands print."""
