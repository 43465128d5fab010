"""The state of the hierarchical model. Every tensor's first axis is the chain (or, once kept, the draw).

Its fields are those that the terms declare. This file has only the shapes that several terms share.
"""

from typing import Any, NamedTuple

from torch import Tensor

from ...numerics.layouts import Saved
from ...numerics.records import Record

Shared = Record  # the parameters that all subjects share
Local = Record  # those of the subjects in one block


class State(NamedTuple):
    shared: Shared
    locals: tuple[Local, ...]


class Sizes(NamedTuple):
    basis: int
    core: int
    deviation: int
    factor: int


class Population(NamedTuple):
    """The normal distribution from which the parameters of features, or of components, are drawn."""

    centre: Tensor
    variance: Tensor


class Splines(NamedTuple):
    """Curves, each with its own amplitude and smoothness."""

    coefficients: Tensor
    spectrum: Tensor  # log amplitude, log cut-off frequency, log steepness
    population: Population


class Process(NamedTuple):
    """What is left of a curve after the low-rank terms: a level, a rough part and white noise."""

    variance: Tensor  # of the rough part and the noise together
    correlation: Tensor  # logit of the noise's share, log length scale
    least_share: Tensor  # a fixed floor under that share
    population: Population  # of the correlations
    profile: Tensor  # how the log variance moves in time
    profile_bound: Tensor  # a fixed bound on that movement
    profile_population: Population
    level_variance: Tensor
    scale_weights: Tensor  # how likely a curve is to take each scale


def _layout(kind: Any, *parts: Any) -> Any:
    return kind(*parts)


def population_layout(name: str, axes: str) -> Any:
    return _layout(Population, Saved(f"{name}.centre", f"1 {axes}"), Saved(f"{name}.variance", f"1 {axes}"))


def splines_layout(name: str, members: str, within: str = "") -> Any:
    """The curves along the axis `members` share a population."""
    return _layout(
        Splines,
        Saved(f"{name}.coefficients", f"{members} {within} function"),
        Saved(f"{name}.spectrum", f"{members} {within} 3"),
        population_layout(f"{name}.population", f"{within} 3"),
    )


def process_layout(name: str, members: str) -> Any:
    return _layout(
        Process,
        Saved(f"{name}.variance", members),
        Saved(f"{name}.kernel", f"{members} 2"),
        Saved(f"{name}.least_share", members),
        population_layout(f"{name}.population", "2"),
        Saved(f"{name}.profile", f"{members} profile"),
        Saved(f"{name}.profile_bound", ""),
        population_layout(f"{name}.profile_population", "profile"),
        Saved(f"{name}.level_variance", members),
        Saved(f"{name}.scale_weights", "scale"),
    )


def sizes_of(shared: Shared, scores: Tensor) -> Sizes:
    (components, basis), core = shared.components.coefficients.shape[1:], scores.shape[-1]
    return Sizes(basis, core, components - core, shared.factors.variance.shape[1])
