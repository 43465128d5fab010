"""Real data that ship with TensorLy: fluorescence over time (Nikolajsen, Booksh, Hansen and Bro 2003).

Four visits in five are hidden, and imputed by us, by linear interpolation and by TensorLy's masked CP.
"""

import numpy as np
from tensorly.datasets import load_kinetic
from tensorly.decomposition import parafac

import torch_bamifun as bf

kinetic = load_kinetic()
values = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
values = np.delete(values, kinetic.outlier_measurements_idx, 0)[:, 1::4, 1::4].reshape(
    -1, 9, 60
)  # nine wavelength pairs
time = np.arange(60)
data = np.where(np.random.default_rng(0).random((len(values), 1, 60)) < 0.8, np.nan, values)
seen, hidden = ~np.isnan(data), np.isnan(data) & ~np.isnan(values)

# These nearly noise-free curves can need thousands of draws. The run is kept short, and warns if it is too short.
posterior = bf.impute(data, time, seed=0, draws=200)
print(posterior)
lines = np.apply_along_axis(lambda y: np.interp(time, time[y == y], y[y == y]), 2, data)
guesses = {"torch_bamifun": posterior.mean(), "linear interpolation": lines}
for rank in (3, 6):
    guesses[f"TensorLy, rank {rank}"] = parafac(
        np.where(seen, data, lines), rank, 300, mask=seen, random_state=0
    ).to_tensor()
for name, guess in guesses.items():
    print(f"{name:21} error {np.mean((guess - values)[hidden] ** 2) / values[hidden].var():.5f}")
lower, upper = posterior.interval()
print(f"Coverage of the 95% intervals: {((lower <= values) & (values <= upper))[hidden].mean():.1%}")
