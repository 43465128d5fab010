"""The `GibbsSampler` base, the driver that runs one, and the two families of models."""
