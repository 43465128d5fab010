"""The default model: its state, priors, sweep, warm-up and predictions."""
