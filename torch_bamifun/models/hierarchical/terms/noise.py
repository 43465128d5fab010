"""White noise, and the weights that give it Student tails."""

from torch import Tensor


def df_likelihood(squares: Tensor, mask: Tensor, df: Tensor) -> Tensor:
    """The Student log likelihood of standardised squares, for each chain's degrees of freedom."""
    constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - 0.5 * df.log()
    tails = (squares / df[:, None, None, None]).log1p().sum((1, 2, 3))
    return constant * mask.expand(squares.shape[1:]).sum() - (df + 1) / 2 * tails


def weight_conditional(squares: Tensor, mask: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """Shape and rate of each weight's gamma."""
    df = df[:, None, None, None]
    return (df + mask) / 2, (df + squares) / 2
