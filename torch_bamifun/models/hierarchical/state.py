"""The state of the hierarchical model. Every tensor's first axis is the chain (or, once kept, the draw)."""

from typing import NamedTuple

from torch import Tensor


class Population(NamedTuple):
    """The normal distribution from which the parameters of features, or of components, are drawn."""

    centre: Tensor  # (chain, 1, ...)
    variance: Tensor


class Splines(NamedTuple):
    """Curves, each with its own amplitude and smoothness."""

    coefficients: Tensor  # (chain, ..., curve, function)
    spectrum: Tensor  # (chain, ..., curve, 3): log amplitude, log cut-off frequency, log steepness
    population: Population


class Process(NamedTuple):
    """What is left of a curve after the low-rank terms: a level, a rough part and white noise."""

    variance: Tensor  # (chain, feature) of the rough part and the noise together
    kernel: Tensor  # (chain, feature, 2): logit of the noise's share, log length scale
    least_share: Tensor  # (chain, feature): a fixed floor under that share
    population: Population  # of the kernels
    profile: Tensor  # (chain, feature, function): how the log variance moves in time
    profile_bound: Tensor  # (chain,) a fixed bound on that movement
    profile_population: Population
    level_variance: Tensor  # (chain, feature)
    scale_weights: Tensor  # (chain, scale): how likely a curve is to take each scale


class Shared(NamedTuple):
    """Parameters that all subjects share."""

    mean: Splines  # (chain, feature, covariate, function); the first covariate is the constant
    components: Splines  # u_r: those of the core, then those of the curve deviations
    loadings: Tensor  # (chain, feature, core + deviation + factor): w_jr, e_jd, a_jf
    loading_population: Population
    cells: Process
    factors: Process  # the visit factors are curves too
    noise: Tensor  # (chain,) the noise's own parameter
    further: tuple[Tensor, ...] = ()  # each further term's (chain, feature, column)


class Local(NamedTuple):
    """Parameters of the subjects in one block."""

    scores: Tensor  # v_ir: (chain, subject, core)
    deviations: Tensor  # z_ijd: (chain, feature, subject, deviation)
    factors: Tensor  # g_itf: (chain, factor, visit, subject)
    covariates: Tensor  # (chain, subject, covariate), gaps filled
    scale: Tensor  # (chain, feature, subject): multiplies a curve's variance
    factor_scale: Tensor  # (chain, factor, subject)
    weights: Tensor  # (chain, feature, slot, subject): of the noise. It is empty if there are none
    latent: Tensor  # likewise: the latent values, if some are known only to lie in an interval


class State(NamedTuple):
    shared: Shared
    locals: tuple[Local, ...]


class Sizes(NamedTuple):
    basis: int
    core: int
    deviation: int
    factor: int


def sizes_of(shared: Shared, local: Local) -> Sizes:
    basis = shared.mean.coefficients.shape[-1]
    return Sizes(basis, local.scores.shape[-1], local.deviations.shape[-1], local.factors.shape[1])
