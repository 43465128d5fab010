"""What the kernels work on. docs/architecture.md defines the names of the axes; an axis of length one is shared."""

from typing import NamedTuple

from torch import Tensor

LEAST_EXPONENT = -36.0  # of a correlation, in powers of two; beyond this, products turn denormal and slow
LEAST_INNOVATION = 1e-7  # the share of a rough part's variance that is new at a later time
VARIANCE_FLOOR = 1e-9  # under the prior variance of a spline coefficient
ROOMY = 1.0  # standard deviations from a latent value's mean to its limits, from which it is overrelaxed
FARTHEST = 1e3  # standard deviations that stand for an infinite limit
QUANTILE_TOLERANCE = 0.05  # a Newton step of this many standard deviations leaves an error near its square
LARGEST_SHARE = 0.999  # of the variance that white noise can have
PROFILE_RATES = 0.08, 0.8  # the shares of a full Fisher-scoring step between which a profile's is drawn
WALK_STEPS, FEW_VALUES = (
    (2.0, 20.0),
    1000,
)  # and the correlation's, in about its standard errors; few values say less each
SPECTRUM_STEPS, WIDEST_SPECTRA = (0.1, 1.0), 0.8  # and a spectrum's, in deviations of its population up to this one
KEY_PARITY, ROTATIONS, UNIFORM_BITS = 0x1BD11BDA, ((13, 15, 26, 6), (17, 29, 16, 24)), 23  # see `streams`
TABLE_MEAN, TABLE_DEVIATION = 8.0, 4.0  # the largest in a table of expectations, in latent units
NEWTON_STEPS = 30  # after these a quantile is bisected, since Newton's method can circle inside its bracket


class Panel(NamedTuple):
    """Where a set of curves was observed. A curve's observations fill its slots in time order."""

    mask: Tensor  # (feature, slot, subject): one where observed
    gap: Tensor  # (feature, slot, subject): time since the slot before; infinite in the first
    visit: Tensor | None  # (feature, slot, subject): each slot's visit. None when the slots are the visits
    basis: Tensor  # (function, visit, subject); the first function is the constant


class Law(NamedTuple):
    """The distribution of a curve about its low-rank terms: normal, with the covariance

        K = level_variance 1 1' + S ((1 - share) exp(-|t - t'| / length) + share / weight) S,

    where S is diagonal, with squares variance * scale * exp(bound * tanh(profile(t) / bound)).
    """

    variance: Tensor  # (chain, feature)
    share: Tensor
    length: Tensor
    level_variance: Tensor
    profile: Tensor  # (chain, feature, function), without the constant function
    bound: Tensor  # (chain,)
    scale: Tensor  # (chain, feature, subject)
    weight: Tensor  # (chain, feature, slot, subject); zero in an empty slot


class Covariance(NamedTuple):
    """K, as a Kalman filter. K0 is K without the level. The first five are (chain, feature, slot, subject)."""

    inverse_deviation: Tensor  # the inverse of S
    decay: Tensor  # correlation with the slot before
    kept: Tensor  # one minus the Kalman gain; one in an empty slot
    root: Tensor  # one over the innovation's standard deviation; zero in an empty slot
    pull: Tensor  # K0^-1 1
    level_spread: Tensor  # (chain, feature, subject): the variance of a curve's level, given the curve
    level_variance: Tensor  # (chain, feature)


class Columns(NamedTuple):
    """Those of a regression: the table's, of which some have weights, and last the values."""

    values: Tensor  # (chain, feature, slot, subject)
    visit: Tensor | None  # as in `Panel`
    table: Tensor  # (chain, feature, column, visit, subject)
    weights: Tensor | None = None  # (chain, feature, column, subject)
    start: int = 0  # the first column that has weights


class Path(NamedTuple):
    """Rough parts at all slots, with their law. An innovation is what the slot before does not predict."""

    inverse_deviation: Tensor  # as in `Covariance`
    decay: Tensor
    share: Tensor  # as in `Law`
    present: Tensor  # (feature, slot, subject): zero where no time has passed since the slot before
    moves: Tensor  # one where a move changes the path
    noise: Tensor  # (chain, feature, slot, subject) standard normals
    values: Tensor


class Seasonal(NamedTuple):
    """An autoregression over nodes, whose innovations are one over cycles."""

    variance: Tensor  # (..., chain, feature, subject)
    link: Tensor  # (..., chain, feature): the correlation of neighbouring nodes
    memory: Tensor  # and that of their innovations in neighbouring cycles


class Terms(NamedTuple):
    """The columns on which a curve is regressed, in this order. None leaves a group out.

    The basis times each covariate; each function times its score, and then its deviation; the factors.
    """

    covariates: Tensor | None = None  # (chain, covariate, subject)
    functions: Tensor | None = None  # (chain, component, visit, subject)
    scores: Tensor | None = None  # (chain, core, subject)
    deviations: Tensor | None = None  # (chain, feature, deviation, subject)
    factors: Tensor | None = None  # (chain, factor, visit, subject)


class Coefficients(NamedTuple):
    """What each feature multiplies the groups of `Terms` by."""

    mean: Tensor | None = None  # (chain, feature, covariate, function)
    components: Tensor | None = None  # (chain, feature, component)
    factors: Tensor | None = None  # (chain, feature, factor)


class Series(NamedTuple):
    """A block of subjects at their visits. The curves are the features, and then the factors."""

    values: Tensor  # (chain, feature, visit, subject), less their means
    weight: Tensor  # as in `Law`, at the visits
    offset: Tensor | None  # (chain, factor, visit, subject): a known part of each factor
    gap: Tensor  # (1, visit, subject)
    basis: Tensor  # (function, visit, subject)
    scale: Tensor  # (chain, curve, subject)


class System(NamedTuple):
    """The parameters of a subject's covariance."""

    processes: Tensor  # (chain, curve, 4 + function): log variance, logit share, log length, log level; the profile
    functions: Tensor  # (chain, component, function)
    loadings: Tensor  # (chain, feature, component + factor)
    least_share: Tensor  # (chain, curve)
    bound: Tensor


def state_count(features: int, system: System, core: int) -> int:
    """See `reference.subjects`."""
    return core + features * (system.functions.shape[1] - core + 2) + 3 * (system.processes.shape[1] - features)


class Chance(NamedTuple):
    """The random numbers of a Metropolis step."""

    normal: Tensor
    uniform: Tensor


class Hyperprior(NamedTuple):
    """A population's centre is N(mean, variance), and its variance inverse gamma with this scale. All are (part,)."""

    mean: Tensor
    variance: Tensor
    scale: Tensor


class Variances(NamedTuple):
    """The parameters of a process that Metropolis steps move, and their normal priors.

    Its `Chance` is (chain, feature, ...): two normals for the correlation and then the profile's; and uniforms for the
    profile's step size, the correlation's step size, the profile's acceptance and the correlation's.
    """

    variance: Tensor  # (chain, feature)
    correlation: Tensor  # (chain, feature, 2)
    least_share: Tensor  # (chain, feature)
    correlation_centre: Tensor  # (chain, 1, 2)
    correlation_variance: Tensor
    profile: Tensor  # (chain, feature, function)
    profile_centre: Tensor  # (chain, 1, function)
    profile_variance: Tensor


class Spectra(NamedTuple):
    """Splines and their priors. Its `Chance` is (round, chain, feature, curve, ...): three normals, two uniforms."""

    coefficients: Tensor  # (chain, feature, curve, function)
    spectrum: Tensor  # (chain, feature, curve, 3)
    centre: Tensor  # (chain, 1, curve, 3)
    variance: Tensor


class Rotations(NamedTuple):
    """Proposals to mix pairs of factors: the exponential of [[0, upper], [lower, 0]]. All are (round, ..., pair)."""

    first: Tensor  # (round, pair); no factor is in two pairs of a round
    second: Tensor
    upper: Tensor  # (round, chain, pair)
    lower: Tensor
    threshold: Tensor  # the log of a uniform draw


class Reach(NamedTuple):
    """From output times to the nearest slots on either side. All are (feature, time, subject)."""

    left: Tensor
    right: Tensor
    since: Tensor  # time since the left slot; infinite if there is none
    until: Tensor


class Rough(NamedTuple):
    """A rough part and its noise at output times. The draws are the last axis, so that a slot's are one run."""

    sides: Tensor  # (4, feature, slot, subject, draw): see `filter_sides`
    share: Tensor  # (feature, draw)
    length: Tensor
    deviation: Tensor  # (feature, time, draw): S at scale one
    scale: Tensor  # (feature, subject, draw): the root of the scale


class Smooth(NamedTuple):
    """All that a cell holds besides its rough part and its noise."""

    basis: Tensor  # (time, function)
    spline: Tensor  # (feature, function, subject, draw)
    loadings: Tensor | None = None  # (feature, factor, draw)
    factors: Tensor | None = None  # (2, factor, time, subject, draw): their means and variances


class Belief(NamedTuple):
    """A filter's, in which the features' parts of the state are independent given the part that they share.

    Here and in the next four, the first axes are (draw, subject).
    """

    centre: Tensor  # (shared,)
    covariance: Tensor
    own_centre: Tensor  # (own, feature)
    slope: Tensor  # (shared, own, feature): of a feature's part on the shared one
    own_covariance: Tensor  # (own, own, feature), given the shared part


class Forecast(NamedTuple):
    """Of the features, without their noise."""

    mean: Tensor  # (feature,)
    variance: Tensor
    own_variance: Tensor  # given the shared part
    total: Tensor  # (shared, feature): their slopes on it
    pull: Tensor  # (own, feature): their covariance with their own parts, given it


class Moves(NamedTuple):
    """From one time to the next, each entry of the state is multiplied by its link, and gains its fresh variance."""

    links: Tensor  # (shared,)
    fresh: Tensor
    own_links: Tensor  # (feature, own)
    own_fresh: Tensor
    still: int = 0  # so many first entries of the shared part are constants


class Seen(NamedTuple):
    """Each is (feature,)."""

    mask: Tensor
    error: Tensor  # about the forecast
    noise: Tensor  # its variance


class Update(NamedTuple):
    mean: Tensor  # (feature,), without the noise
    variance: Tensor
    squares: Tensor  # of the errors, whitened
    log_determinant: Tensor  # of their covariance
