"""How a latent normal value becomes an observed one. A kind of value is a `Values`, and a kind of noise a `Noise`."""
