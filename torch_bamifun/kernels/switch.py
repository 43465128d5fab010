"""The user's switch that turns the compiled back ends off."""

import os

BACKEND_VARIABLE = "TORCH_BAMIFUN_BACKEND"


def is_torch_only() -> bool:
    return os.environ.get(BACKEND_VARIABLE) == "torch"
