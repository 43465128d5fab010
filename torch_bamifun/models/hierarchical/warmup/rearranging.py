"""Changes to a state in warm-up that keep its fit, and let each term show what it is worth."""

import torch
from torch import Tensor

from ....rules import Verdict, rule
from ...blocks import Block
from ..conditionals import features
from ..conditionals.covariance import Curves
from ..context import Context
from ..state import Local, Population, Splines, State
from . import gains
from .sizing import KEEP_COMPONENT
from .states import POWER_STEPS

PROMOTION = 1.2  # how far a deviation's agreement across features must exceed chance


@rule(bears_on_results=False)
def promote_deviation(context: Context, state: State, parameters: float) -> Verdict[State] | None:
    """Where a deviation's scores agree across features, it has taken a pattern that belongs to the core.

    No sweep undoes that, so the shared part of the clearest such deviation replaces the weakest core component.
    """
    shared, team = state.shared, context.team
    core, features = state.locals[0].scores.shape[-1], shared.loadings.shape[1]
    subjects = float(context.cell_coverage.subjects)
    directions = context.random.normal(1, state.locals[0].deviations.shape[-1], features, 1)
    own = [local.deviations.permute(0, 3, 1, 2) for local in state.locals]  # (1, deviation, feature, subject)
    for _ in range(POWER_STEPS):
        product = team.total(lambda part, old=directions: part @ (part.mT @ old), own)
        directions = product / product.norm(dim=2, keepdim=True)
    variance = product.norm(dim=(2, 3))[0] / subjects
    total = team.total(lambda part: part.square().sum((0, 2, 3)), own) / subjects
    chance = PROMOTION * (1 + (features / subjects) ** 0.5) ** 2 / features  # the top share among independent scores
    weakest, gain = (worth[0] for worth in gains.measure(context, state, parameters)[:2])
    gain = gain * (variance / total - chance)
    source, target = int(gain.argmax()), int(weakest.argmin())
    if float(gain[source]) <= max(float(weakest[target]), KEEP_COMPONENT):
        return None
    direction, size = directions[0, source, :, 0], variance[source].sqrt()
    locals_ = []
    for local, part in zip(state.locals, own, strict=True):
        scores, deviations = local.scores.clone(), local.deviations.clone()
        scores[0, :, target] = direction @ part[0, source] / size
        deviations[0, :, :, source] -= size * direction[:, None] * scores[0, :, target]
        locals_.append(local._replace(scores=scores, deviations=deviations))
    loadings, coefficients, spectrum = (part.clone() for part in (shared.loadings, *shared.components[:2]))
    loadings[0, :, target] = size * direction * loadings[0, :, core + source]
    coefficients[0, target], spectrum[0, target] = coefficients[0, core + source], spectrum[0, core + source]
    centre, spread = (part.clone() for part in shared.loading_population)
    centre[..., target], spread[..., target] = 0, loadings[0, :, target].square().mean()
    components = shared.components._replace(coefficients=coefficients, spectrum=spectrum)
    shared = shared._replace(components=components, loadings=loadings, loading_population=Population(centre, spread))
    return Verdict(State(shared, tuple(locals_)), "a deviation joined the core", "its scores agreed across features")


@rule(bears_on_results=False)
def turn_to_principal_axes(context: Context, state: State) -> Verdict[State]:
    """Rotate a matrix's components and scores. Otherwise many share one pattern, and each seems useful."""
    shared, (coefficients, spectrum, population) = state.shared, state.shared.components

    def information(block: Block, local: Local, cells: Curves) -> Tensor:
        local, size = local._replace(covariates=local.covariates[..., :1]), coefficients.shape[-1]
        return features.feature_likelihood(block, shared, local, cells).precision[:, 0, :size, :size]

    metric = context.team.total(information, context.blocks, state.locals, context.cell_curves(state))
    own, others = shared.loadings.tensor_split([coefficients.shape[1]], -1)
    curves = coefficients * own.mT
    turn = torch.linalg.eigh((curves @ metric @ curves.mT).nan_to_num().cpu()).eigenvectors.flip(-1).to(curves.device)
    turned, shares = turn.mT @ curves, turn.mT.square()
    spectrum = shares @ spectrum
    spectrum[..., 0] += 0.5 * (turned.square().sum(-1) / (shares @ curves.square()).sum(-1)).clamp_min(1e-4).log()
    shared = shared._replace(
        components=Splines(turned, spectrum, population), loadings=torch.cat([torch.ones_like(own), others], -1)
    )
    state = State(shared, tuple(local._replace(scores=local.scores @ turn) for local in state.locals))
    return Verdict(state, "the components were turned to their principal axes", "their number was being judged")
