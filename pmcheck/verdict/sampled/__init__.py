"""The verdict from a posterior: on the effects, from its draws alone, and on the priors."""
