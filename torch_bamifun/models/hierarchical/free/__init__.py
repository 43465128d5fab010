"""Freer laws of a subject's values at the common visits. One is fitted after the other terms, if the data ask."""

from typing import Any

from .classes import Classes
from .lags import Lags
from .law import FreeLaw

FREE_LAWS: list[type[FreeLaw[Any]]] = [Classes, Lags]
