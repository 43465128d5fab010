"""A routine's draw against the rough part: a seasonal autoregression over nodes, whose precision is banded."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..operands import Path, Seasonal
from .sums import sum_into
from .trades import innovations
from .tridiagonal import previous

BLOCK = 32  # nodes in a step of the factorisation, at least


def seasonal_rows(link: Tensor, memory: Tensor, nodes: int, period: int) -> tuple[Tensor, Tensor]:
    """A node's standardised innovation is the sum of weights (..., node, 4) times the values at places (node, 4)."""
    number = torch.arange(nodes, device=link.device)
    back = number - (period or nodes)

    def step(at: Tensor) -> Tensor:
        own = link[..., None] * (at > 0)
        return torch.stack([torch.ones_like(own), -own], -1) * (1 - own.square()).rsqrt()[..., None]

    kept = (memory[..., None] * (back >= 0))[..., None]
    weights = torch.cat([step(number), -kept * step(back)], -1) * (1 - kept.square()).rsqrt()
    return weights, torch.stack([number, number - 1, back, back - 1], -1).clamp_min(0)


def _products(weights: Tensor, places: Tensor, values: Tensor, nodes: int, width: int) -> tuple[Tensor, Tensor]:
    """X'X, as entry (node + k, node) at (..., node, k), and X' values. X has (..., row, entry) weights at places."""
    low, apart = places[..., None, :], places[..., None] - places[..., None, :]
    pairs = weights[..., None] * weights[..., None, :] * (apart >= 0)
    index = (low * width + apart.clamp(0, width - 1)).expand_as(pairs).flatten(-3)
    band, pulls = sum_into(pairs.flatten(-3), index, nodes * width), weights * values[..., None]
    pull = sum_into(pulls.flatten(-2), places.expand_as(pulls).flatten(-2), nodes)
    return band.unflatten(-1, (nodes, width)), pull


def _evidence_of_path(path: Path, place: Tensor, nodes: int, width: int) -> tuple[Tensor, Tensor]:
    """Slots whose nodes are not neighbours would widen the band. An auxiliary normal, the `noise`, parts them."""
    found, now, before = (own.mT for own in innovations(path))
    left = place.floor().clamp(0, nodes - 2)
    shares = torch.stack([1 - (place - left), place - left], -1).transpose(1, 2)  # (feature, subject, slot, 2)
    places = left.long().mT[..., None] + torch.arange(2, device=place.device)
    is_near = ((step := places - previous(places))[..., 0] == 0) | (step[..., 0] == 1)
    link = torch.where(is_near, 0, -now * before)
    whole = torch.cat([now[..., None] * shares, before[..., None] * previous(shares)], -1)
    both = torch.cat([places, previous(places)], -1)
    band = _products(whole * is_near[..., None], both, found, nodes, width)[0]
    pull = torch.zeros_like(band[..., 0])
    for slope, own, at in ((now, shares, places), (before, previous(shares), previous(places))):
        band = (
            band + _products(((slope.square() + link) * ~is_near).sqrt()[..., None] * own, at, found, nodes, width)[0]
        )
        pull = pull + _products(own, at, slope * found + link.sqrt() * path.noise.mT, nodes, 2)[1]
    return band, pull


def _draw(band: Tensor, pull: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """From N(Q^-1 pull, Q^-1); and the log of that normal's constant, by which parameters are compared."""
    (nodes, width), size = band.shape[-2:], max(BLOCK, band.shape[-1])
    spare, steps = -nodes % size, torch.arange(2 * size, device=band.device)
    band = pad(torch.cat([band, pad(band.new_ones(*band.shape[:-2], spare, 1), (0, width - 1))], -2), (0, 1))
    apart = steps[:, None] - steps[:size]
    apart = apart.where((apart >= 0) & (apart < width), width)
    roots, links, whitened = list[Tensor](), list[Tensor](), list[Tensor]()
    for own, part in zip(band.split(size, -2), pad(pull, (0, spare))[..., None].split(size, -2), strict=True):
        diagonal, below = own[..., steps[:size], apart].split(size, -2)
        diagonal = diagonal + diagonal.tril(-1).mT
        if links:
            diagonal, part = diagonal - links[-1].mT @ links[-1], part - links[-1].mT @ whitened[-1]
        roots.append(torch.linalg.cholesky_ex(diagonal).L)
        links.append(torch.linalg.solve_triangular(roots[-1], below.mT, upper=False))
        whitened.append(torch.linalg.solve_triangular(roots[-1], part, upper=False))
    drawn, noises = [torch.zeros_like(whitened[0])], pad(noise, (0, spare))[..., None].split(size, -2)
    for root, link, own, more in reversed(list(zip(roots, links, whitened, noises, strict=True))):
        drawn.insert(0, torch.linalg.solve_triangular(root.mT, own + more - link @ drawn[0], upper=True))
    logs = torch.cat([root.diagonal(dim1=-2, dim2=-1) for root in roots], -1).log().sum(-1)
    return torch.cat(drawn, -2)[..., :nodes, 0], torch.cat(whitened, -2).square().sum((-2, -1)) / 2 - logs


def draw_routines(
    path: Path, place: Tensor, old: Tensor, law: Seasonal, period: int, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """A draw under each of two laws, (2, *old.shape); and how much likelier the second is, with the routine summed out.

    `old` and `noise` are (chain, subject, feature, node), and the rough parts make up for the change. `place`,
    (feature, slot, subject), is where each slot lies among the nodes. A `period` of zero means one cycle that repeats.
    """
    nodes, width, values = old.shape[-1], max(3, period + 2), old.transpose(1, 2).double()
    band, pull = _evidence_of_path(Path(*(own.double() for own in path)), place.double(), nodes, width)
    weights, places = seasonal_rows(law.link.double(), law.memory.double(), nodes, period)
    weights = weights[:, :, :, None] * law.variance.double().rsqrt()[..., None, None]
    errors = (weights * values[..., places]).sum(-1)
    prior, held = _products(weights, places, errors, nodes, width)
    change, evidence = _draw(band + prior, pull - held, noise.transpose(1, 2).double())
    evidence = evidence + (weights[..., 0].log() - errors.square() / 2).sum(-1)
    return (values + change).transpose(2, 3).to(old.dtype).contiguous(), (evidence[1] - evidence[0]).to(old.dtype)
