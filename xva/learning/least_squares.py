"""The output layer, solved exactly from Gram matrices summed over the workers."""

from collections.abc import Callable

import torch
from torch import Tensor

from xva.learning.features import Features
from xva.learning.group import Group

_RIDGES = (4e-6, 3e-5, 3e-4, 3e-3, 3e-2, 0.3, 10.0)  # per sample; the least is above the Gram matrix's rounding
_OWN_SHARE = 1e-3  # a head's own features were chosen to explain it, so they are penalised far less


def gram(basis: Features, labels: Tensor) -> Tensor:
    """Z Z' per head, in float64, for Z = [market rows, own rows, labels]."""
    market, rest = basis.market, torch.cat([basis.own, labels], dim=2)
    heads, scenarios = rest.shape[:2]
    common = (market @ market.T * scenarios).expand(heads, -1, -1)
    cross = (rest.sum(dim=1) if scenarios > 1 else rest[:, 0]) @ market.T
    own = (rest @ rest.mT).sum(dim=1)
    return torch.cat([torch.cat([common, cross.mT], dim=2), torch.cat([cross, own], dim=2)], dim=1).double()


def solve_readout(inputs: Features, design: Callable[[slice], tuple[Features, Tensor]], group: Group) -> Tensor:
    """[head, output, basis]: ridge regression, where `design` gives the basis and the labels of some paths.

    Each head and output takes the ridge that best predicts the held-out paths from the others. That shrinks away a
    hidden layer that has learned noise, and near time 0, where the features hardly vary, most of the fit.
    """
    parts = [
        sum(gram(*design(paths)) for paths in inputs.chunks(start, stop))
        for start, stop in ((0, inputs.descent_paths), (inputs.descent_paths, inputs.paths))
    ]
    grams = group.sum(torch.stack(parts))  # type: ignore[arg-type]
    size = grams.shape[-1] - design(slice(1))[1].shape[2]
    squares, targets = grams[..., :size, :size], grams[..., :size, size:]
    ridges = torch.tensor(_RIDGES, dtype=grams.dtype, device=grams.device)[:, None].repeat(1, size)
    own = slice(len(inputs.market), len(inputs.market) + inputs.own.shape[2])
    ridges[:, own] = (ridges[:, own] * _OWN_SHARE).clamp(min=_RIDGES[0])
    ridges[:, 0] = 0
    # Rounding in the Gram matrix grows with its entries, so the ridge does too.
    sizes = squares.sum(dim=0).diagonal(dim1=1, dim2=2).clamp(min=float(squares[:, 0, 0, 0].sum()))
    penalties = torch.diag_embed(ridges[:, None] * sizes)  # [ridge, head, basis, basis]

    # Half the penalty leaves a margin for rounding in the final solve.
    trial = _solve(squares[0] + penalties / 2, targets[0])  # [ridge, head, basis, output]
    errors = (trial * (squares[1] @ trial - 2 * targets[1])).sum(dim=2)
    best = errors.nan_to_num(torch.inf).argmin(dim=0).T  # [output, head]
    chosen = penalties[best, torch.arange(best.shape[1], device=best.device)]
    solution = _solve(squares.sum(dim=0) + chosen, targets.sum(dim=0).permute(2, 0, 1)[..., None])
    return solution[..., 0].transpose(0, 1).float()


def _solve(matrices: Tensor, right: Tensor) -> Tensor:
    """NaN, not an exception, where a matrix is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    return torch.cholesky_solve(right, factor).masked_fill_(failed[..., None, None] > 0, torch.nan)
