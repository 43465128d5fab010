"""Triton in place of the reference's loops over slots, so that a GPU's launches do not grow with the series."""
