"""How any plan is computed: the loop over chunks, the devices, and the check of old results."""
