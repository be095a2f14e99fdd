"""One module for each command, with its `SUMMARY`, `add_flags` and `run`."""
