"""The error of a fitted conditional mean f, from independent continuations Y of the same states."""

from collections.abc import Iterable

import torch
from torch import Tensor


def twin_products(gaps: Iterable[Tensor]) -> Tensor:
    """Estimate (f - E[Y | state])^2 as [series, state], from batches of f - Y, each [series, continuation, state].

    Abbas-Turki et al. 2024, eq. (22), takes (f - Y_1) (f - Y_2). Here (f - Y_i) (f - Y_j) is averaged over all pairs i
    != j. That equals the squared gap to the continuations' mean less that mean's variance, so it can be negative.
    """
    total = squares = torch.zeros(())
    count = 0
    for batch in gaps:
        total = total + batch.sum(dim=1)
        squares = squares + batch.square().sum(dim=1)
        count += batch.shape[1]
    return (total.square() - squares) / (count * (count - 1))
