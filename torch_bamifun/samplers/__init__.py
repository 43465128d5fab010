"""Gibbs samplers and the driver that runs them."""
