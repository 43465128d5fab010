"""Small arguments on which each Triton loop must agree with its reference."""

import torch
from torch import Tensor

from ..operands import Coefficients, Columns, Covariance, Law, Panel, Rotations, Series, System, Terms


def _covariance(parts: Tensor) -> Covariance:
    return Covariance._make([*parts[:5], parts[5, :, :, 0] / 5, parts[5, :, :, 1, 0]])


def _passes(parts: Tensor, visit: Tensor | None) -> dict[str, tuple[object, ...]]:
    mask, gap, values, small = (parts[0, 0] < 0.7).to(parts.dtype), parts[1, 0, :1].clone(), parts[7], parts[..., 0]
    gap[:, 0] = torch.inf
    panel, covariance = Panel(mask, gap, visit, parts[2:6, 0, 0]), _covariance(parts)
    covariance.decay[:, :, 0] = 0
    law = Law._make(
        [*small[:4, :, :, 1], small[4, ..., :3], 1 + small[5, :, 0, 0], parts[6, :, :1, 0], mask * parts[8]]
    )
    terms = Terms(parts[0, :, :2, 0], parts[1], parts[2, :, :1, 0], parts[3, :, :, :2], parts[4])
    return {
        "build_covariance": (panel, law),
        "profile_likelihood": (panel, law, covariance, values),
        "correlation_likelihood": (panel, law, covariance, values),
        "split_noise": (law, covariance, values, None if visit is None else parts[9]),
        "residual": (panel, values, terms, Coefficients(parts[5, :, :, :2, :3], *small[6:8, ..., :3])),
    }


def _regressions(name: str, parts: Tensor) -> list[tuple[object, ...]]:
    covariance, table, visit = _covariance(parts), parts[:4, :, :1].movedim(0, 2), (5 * parts[6, 0]).long()
    columns = Columns(parts[7], None, table), Columns(parts[7], visit, table, parts[8, :, :, :2], 1)
    return [(covariance, own, 2)[: 2 + (name != "products_by_feature")] for own in columns]


def examples(name: str, device: torch.device, dtype: torch.dtype) -> list[tuple[object, ...]]:
    """Of odd sizes, and with more curves than one program takes."""
    parts = torch.rand(10, 2, 3, 5, 37, generator=torch.Generator().manual_seed(0), dtype=dtype, device="cpu")
    parts = (0.05 + 0.9 * parts).to(device)
    if name.startswith("products"):
        return _regressions(name, parts)
    if name in (first := _passes(parts.clone(), None)):
        return [first[name], _passes(parts, (5 * parts[6, 0]).long())[name]]
    if name == "scan":
        return [(parts[:2].clone(), parts[2], reverse) for reverse in (False, True)]
    if name == "rotate":
        roots, order = (
            parts[:2, :, 0, :, :25].unflatten(-1, (5, 5)) - 0.5,
            torch.arange(8, device=device).view(2, 4) % 5,
        )
        turns = parts[2:5, :, :2, :2, 0]
        proposals = Rotations(order[:, :2], order[:, 2:], turns[0] - 0.5, turns[1] - 0.5, turns[2].log() / 4)
        return [(*roots @ roots.mT, parts[5, :, 0, :, :5], parts[6, :, 0, :, 0], proposals)]
    if name in ("smooth_states", "filter_gradients"):
        design, links = parts[:7].permute(1, 4, 3, 2, 0) - 0.5, parts[:7, :, 0].permute(1, 3, 2, 0)
        noise, values = parts[7:9].permute(0, 1, 4, 3, 2)
        return [(design, noise, links, values, links - 0.5)[: 4 + (name == "smooth_states")]]
    if name == "curve_gradients":
        values, weight, none = parts[0, :, :1], (parts[1, :, :1] - 0.3).relu(), parts.new_empty(2, 0, 1)
        series = Series(values, weight, None, parts[2, 0, :1], parts[3:7, 0, 0], parts[7, :, :1, 0])
        return [(series, System(parts[8, :, :1, 0, :7] - 0.5, none, none.mT, *parts[9, :, :2, 0, :1].unbind(1)))]
    if name == "draw_gaussian":
        return [((parts - 0.5) @ (parts - 0.5).mT, parts[..., 0], parts[..., 1])]
    if name == "accept_in_turn":
        return [(parts[0, ..., 0].repeat(1, 50, 1) - 0.2, parts[1, ..., :5].repeat(1, 50, 1, 1) - 0.3)]
    if name == "predict_variances":
        return [tuple(parts[:3])]
    return [(*parts[:7], 9 * parts[7] - 6, 9 * parts[8], parts[9], 0 * parts[0] + back) for back in (0.0, 0.9)]
