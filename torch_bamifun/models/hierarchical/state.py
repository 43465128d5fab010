"""The state of the hierarchical model. Every tensor's first axis is the chain (or, once kept, the draw)."""

from dataclasses import replace
from typing import Any, NamedTuple

from optree import tree_map
from torch import Tensor

from ...numerics.layouts import Saved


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


class Shared(NamedTuple):
    """The parameters that all subjects share, with their symbols in docs/model.md. Their terms give their axes."""

    mean: Splines  # m
    components: Splines  # u, and then h
    loadings: Tensor  # w, e and a
    loading_population: Population
    cells: Process  # of c
    spreads: Tensor  # gamma
    noise: Tensor  # the noise's own parameter
    factors: Process  # of g
    added: dict[str, Any]  # by name, each added term's own named tuple: see `AddedTerm.shared_of`


class Local(NamedTuple):
    """The parameters of the subjects in one block."""

    covariates: Tensor  # s, with their gaps filled
    scores: Tensor  # v
    deviations: Tensor  # z
    scale: Tensor
    weights: Tensor  # of the noise's precision
    latent: Tensor  # x, where it is known only within an interval
    factors: Tensor  # g
    factor_scale: Tensor
    added: dict[str, Any]


class Tuning(NamedTuple):
    """Of the Hamiltonian step. It changes in warm-up only."""

    information: Tensor  # (unit, parameter, parameter), where a unit is a feature or all of them
    log_step: Tensor  # (unit,)
    sweeps: Tensor  # (1,): those that it has learned from


class State(NamedTuple):
    shared: Shared
    locals: tuple[Local, ...]
    tuning: Tuning | None = None


class Draw(NamedTuple):
    """What is kept of a state, with all subjects in the order of the data. The rest is drawn again when needed."""

    shared: Shared
    scores: Tensor
    scale: Tensor
    weights: Tensor
    latent: Tensor
    factors: Tensor
    factor_scale: Tensor
    added: dict[str, Any]


def layout(kind: Any, *parts: Any) -> Any:
    """That named tuple with a `Saved`, or a layout, in place of each tensor."""
    return kind(*parts)


def population_layout(name: str, axes: str) -> Any:
    return layout(Population, *(Saved(f"{name}.{part}", f"1 {axes}", is_prior=True) for part in Population._fields))


def splines_layout(name: str, members: str, within: str = "", is_mean: bool = False) -> Any:
    """The curves along the axis `members` share a population."""
    splines = layout(
        Splines,
        Saved(f"{name}.coefficients", f"{members} {within} function"),
        Saved(f"{name}.spectrum", f"{members} {within} 3"),
        population_layout(f"{name}.population", f"{within} 3"),
    )
    return tree_map(lambda saved: replace(saved, is_mean=is_mean), splines)


def process_layout(name: str, members: str) -> Any:
    return layout(
        Process,
        Saved(f"{name}.variance", members),
        Saved(f"{name}.kernel", f"{members} 2"),
        Saved(f"{name}.least_share", members, is_prior=True),
        population_layout(f"{name}.population", "2"),
        Saved(f"{name}.profile", f"{members} profile"),
        Saved(f"{name}.profile_bound", "", is_prior=True),
        population_layout(f"{name}.profile_population", "profile"),
        Saved(f"{name}.level_variance", members),
        Saved(f"{name}.scale_weights", "scale", is_prior=True),
    )


def sizes_of(shared: Shared, scores: Tensor) -> Sizes:
    (components, basis), core = shared.components.coefficients.shape[1:], scores.shape[-1]
    return Sizes(basis, core, components - core, shared.factors.variance.shape[1])
