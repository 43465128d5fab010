"""Data of each kind of value."""

import numpy as np

MEDIUM = {"seed": 0, "warmup": 60, "draws": 60}
KINDS = {  # a function of a latent value, the words for it, and what it can give
    "normal": (lambda z: z, "^normal$", np.isfinite),
    "skewed": (lambda z: np.exp(z), "skewed, non-negative", lambda x: x >= 0),
    "zeros": (lambda z: np.exp(z) * (z > -0.2), "heaped at 0", lambda x: x >= 0),
    "ceiling": (lambda z: np.minimum(27 + 3 * z, 30), "heaped at 30", lambda x: x <= 30),
    "counts": (lambda z: np.round(np.exp(1.5 + z / 2)), "whole", lambda x: (x >= 0) & (x == x.round())),
    "scores": (lambda z: 25.0 * np.digitize(z, [-1, 0, 1.5]), "ordinal", lambda x: np.isin(x, [0, 25, 50, 75])),
    "flags": (lambda z: (z > 0.5) * 1.0, "binary", lambda x: np.isin(x, [0, 1])),
}


def latent(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return 0.8 * rng.normal(size=(*shape[:-1], 1)) + 0.6 * rng.normal(size=shape)


def hide(values, share=0.3):
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)
