"""The hierarchical model's priors, as tensors. Values are standardised, and time runs from zero to one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...settings import Priors
from .terms.population import PopulationPrior
from .terms.process import ProcessPrior

PROFILE_SIZE = 12
LEAST_SHARE = 0.01  # with no white noise at all, alternating draws would freeze
LEAST_FACTOR_SHARE = 0.05  # below this, a factor's profile can stand in for a core component, and mixes very slowly
SCALE_BOUND = 2.5  # on the log of a subject's scale
PROFILE_BOUND = 2.0  # on the log of the variance's multiplier in time
# Short series cannot tell a slope from a rough part, and a slope that is shrunk away extrapolates far too surely.
LEVEL_AND_TREND = 0.01  # added to the prior variance of these two coefficients of two components
# Those two can then stand in for the level, and chains would drift slowly between the two accounts. So the default
# prior of the level's variance L is multiplied by a power of L / (1 + L).
LEVEL_TILT = 1.5
MANY_FEATURES = 20  # so many reveal the factors at each visit, whose profiles can then have twice that bound
SCALE_SPREADS = (0.1, 0.2, 0.3, 0.45, 0.65, 0.9, 1.3, 2.0)

# Exact ties, such as zeros, reward a continuous model without limit for fitting them with no noise, at the cost of
# every other cell. These guards grow with the share of tied values, and vanish for continuous data.
TIE_VARIANCE = 0.11  # each tie adds this to the prior's sum of squares
TIE_SHARE = 0.25  # the floor under the noise's share rises by this times the tied share
TIE_NARROWING = 8.0  # the bound on the scales shrinks by exp(-this times the tied share)


class ModelPrior(NamedTuple):
    mean: PopulationPrior  # of the spectra
    components: PopulationPrior
    loadings: PopulationPrior
    cells: ProcessPrior
    factors: ProcessPrior
    least_share: Tensor  # (feature,)
    log_frequency: Tensor  # (function,)
    component_floor: Tensor  # (1, function); this and the next apply under `Plan.slopes`
    level_tilt: float


def model_prior(priors: Priors, frequency: Tensor, ties: Tensor, counts: Tensor) -> ModelPrior:
    """`ties` and `counts` are each feature's numbers of tied and of all observations."""

    def tensor(*values: float) -> Tensor:
        return torch.tensor(values, dtype=frequency.dtype).to(frequency.device)

    def spectra(amplitude: float) -> PopulationPrior:
        centre = tensor(math.log(amplitude), math.log(4.0), math.log(4.0))
        return PopulationPrior(centre, tensor(2.0, 1.0, 0.25), 2.0, tensor(1.0, 0.2, 0.05))

    kernel = PopulationPrior(tensor(0.0, math.log(0.15)), tensor(4.0, 1.5), 2.0, tensor(0.5, 0.25))
    decline = 1 / (1 + (frequency[1 : PROFILE_SIZE + 1] / 2) ** 2)
    profile = PopulationPrior(0 * decline, 0.25 * decline, 0.5, 0.002 * decline)
    tied = ties.sum() / counts.sum()
    # A matrix's scale is that of one curve, which can be all ties. A tensor's is shared by a subject's curves, but
    # there each feature has a profile of its own with which to find the ties.
    narrowing = (TIE_NARROWING, 0.0) if len(ties) == 1 else (1.5, 2.0)
    logs = SCALE_BOUND * (-narrowing[0] * tied).exp() * tensor(*range(-10, 11)) / 10
    bound = PROFILE_BOUND * (-narrowing[1] * tied).exp()
    weights = (-0.5 * (logs / tensor(*SCALE_SPREADS)[:, None]).square()).clamp_min(-20).softmax(1)
    variance = priors.variance[0], priors.variance[1] + TIE_VARIANCE * ties / 2
    cells = ProcessPrior(
        variance, priors.level, kernel, profile, bound, logs.exp(), weights, pooled=True, shortness=4.0
    )
    # A factor's size is its loadings' business, so its own variance stays near one.
    factors = cells._replace(variance=(5.0, tensor(5.0)), level=(1.0, 0.1), pooled=False)
    factors = factors._replace(profile_bound=bound * (2 if len(ties) >= MANY_FEATURES else 1))
    # A matrix's loadings stay near one. Near zero, they and a huge component would hold each other in place.
    centre, spread = (0.0, 1.0) if len(ties) > 1 else (1.0, 0.005)
    loadings = PopulationPrior(tensor(centre), tensor(spread), 1.0, tensor(0.005))
    floor = tensor(*[LEVEL_AND_TREND * (number < 2) for number in range(len(frequency))])[None]
    least = LEAST_SHARE + TIE_SHARE * ties / counts
    tilt, logs = LEVEL_TILT * (priors.level == Priors().level), frequency.clamp_min(1e-3).log()
    return ModelPrior(spectra(0.2), spectra(0.1), loadings, cells, factors, least, logs, floor, tilt)
