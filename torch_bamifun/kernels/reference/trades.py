"""A draw of the factors' rough parts against the features', along whole series. It is tridiagonal in the visits."""

import torch
from torch import Tensor

from ..operands import LEAST_INNOVATION, Path
from . import tridiagonal


def innovations(path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """The standardised innovations, and how each grows with the path at its slot and the last."""
    is_real, unit = path.present > 0, path.inverse_deviation / (1 - path.share[..., None, None]).sqrt()
    root = (1 - path.decay.square()).clamp_min(LEAST_INNOVATION).rsqrt()
    now, before = (
        torch.where(is_real, own, 0) for own in (root * unit, -root * path.decay * tridiagonal.previous(unit))
    )
    found = torch.where(is_real, now * path.values + before * tridiagonal.previous(path.values), 0)
    return found, now * path.moves, before * tridiagonal.previous(path.moves)


def _normal_equations(path: Path) -> Tensor:
    """The diagonal and the links of the precision, and the energy's gradient."""
    found, now, before = innovations(Path(*(own.double() for own in path)))
    found = found - path.noise
    return torch.stack([
        now.square() + tridiagonal.following(before.square()),
        now * before,
        now * found + tridiagonal.following(before * found),
    ])  # fmt: skip


def trade_paths(cells: Path, own: Path, loadings: Tensor) -> Tensor:
    """The change in the factors, (chain, factor, visit, subject), that brings all innovations nearest their noise.

    The features' rough parts make up for it. That is a draw from its conditional. Long rough parts make
    the system too ill-conditioned for float32.
    """
    loadings, features, factors = loadings.double(), _normal_equations(cells), _normal_equations(own)
    diagonal, below = torch.einsum("ncjvi,cjfg->nvcifg", features[:2], loadings[..., None] * loadings[..., None, :])
    own_diagonal, own_below, own_pull = factors.permute(0, 3, 1, 4, 2)
    pull = torch.einsum("cjvi,cjf->vcif", features[2], loadings) - own_pull
    diagonal = diagonal + (own_diagonal + (1 - own.moves[0])[:, None, :, None]).diag_embed()
    found = tridiagonal.solve_blocks(diagonal, below + own_below.diag_embed(), pull[..., None])
    return found[..., 0].permute(1, 3, 0, 2).to(cells.values.dtype).contiguous()
