"""Triton in place of the reference's loops over slots and Metropolis steps, so that a GPU makes few launches."""
