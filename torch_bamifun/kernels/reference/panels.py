"""A short panel's cells as one normal vector, of which each subject has some."""

import torch
from torch import Tensor

from .gaussian import add_diagonal, cholesky, solve_lower, solve_upper


def condition_cells(values: Tensor, seen: Tensor, covariance: Tensor, with_variance: bool) -> Tensor:
    """Given those of the `values`, (law, cell, subject), that were `seen`, (cell, subject), under N(0, covariance).

    The rows of the result, (law, row, subject), are the log determinant and the Mahalanobis distance of what was
    seen, each cell's conditional mean, and then any conditional variances.
    """
    mask, covariance = seen.T, covariance[:, None]
    crossed = covariance * mask[..., None]
    root = cholesky(add_diagonal(crossed * mask[:, None], 1 - mask))
    white = solve_lower(root, (values.mT * mask)[..., None])
    pulled = solve_upper(root, white)[..., 0]
    log_determinant = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    rows = [log_determinant, white.square().sum(-2), pulled @ covariance[:, 0]]
    if with_variance:
        rows.append(covariance.diagonal(dim1=-2, dim2=-1) - solve_lower(root, crossed).square().sum(-2))
    return torch.cat(rows, -1).mT
