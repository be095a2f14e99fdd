"""How a sweep is computed: chunks of draws, the programs that run on them, and the devices."""
