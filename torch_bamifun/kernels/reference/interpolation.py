"""The rough part of a curve between and beyond its observations. The draws are the last axis."""

import torch
from torch import Tensor

from ..operands import Reach, Rough, Smooth
from . import markov


def pick(values: Tensor, slots: Tensor) -> Tensor:
    """(feature, slot, subject, draw) at slots that are (feature, time, subject), or shared by the features."""
    features, length, subjects, draws = values.shape
    rows = torch.arange(features, device=slots.device)[:, None, None] * length + slots
    rows = rows * subjects + torch.arange(subjects, device=slots.device)
    return values.reshape(-1, draws).index_select(0, rows.flatten()).view(*rows.shape, draws)


def filter_sides(gap: Tensor, weight: Tensor, values: Tensor, share: Tensor, length: Tensor) -> Tensor:
    """The state's mean and the unexplained share of its variance, given the slots up to each; then, from each on.

    `gap` is (feature, slot, subject), `share` and `length` (feature, draw), and the others (feature, slot, subject,
    draw). The values are divided by S already. The result stacks its four parts.
    """
    share, length = share[:, None, None], length[:, None, None]
    signal, precision = ((1 - share).expand(-1, 1, *values.shape[2:]), (weight / share).expand_as(values))

    def one_side(gap: Tensor, precision: Tensor, values: Tensor) -> Tensor:
        link, own, flat = (part.flatten(2) for part in (markov.decay(gap[..., None], length), signal, values))
        predicted, kept = markov.run_filter(link, precision.flatten(2), own)
        mean = flat - kept * markov.innovations(flat, link, kept)
        return torch.stack([mean, predicted * kept / own]).unflatten(3, values.shape[2:])

    backward = one_side(gap.roll(-1, 1).flip(1), precision.flip(1), values.flip(1)).flip(2)
    return torch.cat([one_side(gap, precision, values), backward])


def cell_moments(reach: Reach, rough: Rough, smooth: Smooth, noise: Tensor | None) -> Tensor:
    """Each cell's mean and variance, (2, feature, time, subject, draw). `noise`, (draw,), multiplies the white part."""
    share, length = rough.share[:, None, None], rough.length[:, None, None]
    means, unknown = [], []
    for slots, gap, tables in ((reach.left, reach.since, rough.sides[:2]), (reach.right, reach.until, rough.sides[2:])):
        link = markov.decay(gap[..., None], length)
        means.append(pick(tables[0], slots) * link)
        unknown.append(1 - link.square() * (1 - pick(tables[1], slots)))
    both = unknown[0] * unknown[1]
    total = (unknown[0] + unknown[1] - both).clamp_min(1e-12)
    deviation = rough.deviation[:, :, None] * rough.scale[:, None]
    mean = (means[0] * unknown[1] + means[1] * unknown[0]) / total * deviation
    mean = mean + torch.einsum("tl,jlid->jtid", smooth.basis, smooth.spline)
    variance = both / total * (1 - share)
    variance = (variance if noise is None else variance + noise * share) * deviation.square()
    if smooth.loadings is not None and smooth.factors is not None:
        mean = mean + torch.einsum("jfd,ftid->jtid", smooth.loadings, smooth.factors[0])
        variance = variance + torch.einsum("jfd,ftid->jtid", smooth.loadings.square(), smooth.factors[1])
    return torch.stack([mean, variance])


def cell_means(reach: Reach, rough: Rough, smooth: Smooth) -> Tensor:
    """The means of `cell_moments`, averaged over the draws: (feature, time, subject)."""
    return cell_moments(reach, rough, smooth, None)[0].mean(-1)


def draw_prior_path(gap: Tensor, share: Tensor, length: Tensor, noise: Tensor) -> Tensor:
    """The rough part's state, (feature, time, subject, draw) as the noise is, at times that are `gap` apart."""
    link = markov.decay(gap[:, None, None], length[:, None, None]).expand_as(noise)
    steps = noise * markov.fresh_variance(link, 1 - share[:, None, None]).sqrt()
    return markov.scan(steps.flatten(2), link.flatten(2)).view_as(noise)
