"""The flags that the commands share, and how their values are parsed and checked."""
