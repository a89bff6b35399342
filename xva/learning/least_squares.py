"""The output layer of a mean, solved exactly from Gram matrices summed over the workers.

With Z the basis as [row, sample] and Y the labels, it is the ridge regression (Z Z' + diag(penalties))^-1 Z Y'.
"""

import torch
from torch import Tensor

from .features import Features
from .group import Group, even_share
from .network import apply_weights

_RIDGES = (4e-6, 3e-5, 3e-4, 3e-3, 3e-2, 0.3, 10.0)  # per sample; the least is above the Gram matrix's rounding
_HEAD_RIDGE_SHARE = 1e-3  # a head's own features were chosen to explain it, so they are penalised far less
_MOST_RETRIES = 3
_FEWEST_SPLIT = 16  # with this many heads, the workers share out the solves, at the cost of one more sum


class Design:
    """A frozen basis on this worker's paths, ready for any number of regressions.

    The first `head_inputs` of each head's rows are its features, and any others are hidden units.
    """

    def __init__(self, basis: Features, head_inputs: int, group: Group) -> None:
        self.basis = basis
        self.group = group
        self.parts = (slice(basis.descent_paths), slice(basis.descent_paths, basis.paths))  # descent, held out
        grams = [_tiled_gram(basis.take(part)) for part in self.parts]
        self.grams = group.sum(torch.stack(grams))  # [descent or held out, head, basis, basis]
        total = self.grams.sum(dim=0)
        ridges = total.new_tensor(_RIDGES)[:, None].repeat(1, total.shape[-1])
        feature_rows = slice(len(basis.market), len(basis.market) + head_inputs)
        ridges[:, feature_rows] = (ridges[:, feature_rows] * _HEAD_RIDGE_SHARE).clamp(min=_RIDGES[0])
        ridges[:, 0] = 0  # the intercept
        # Rounding in the Gram matrix grows with its entries, so the ridge does too.
        sizes = total.diagonal(dim1=1, dim2=2).clamp(min=total[:, :1, 0])
        self.penalties = ridges[:, None] * sizes  # [ridge, head, basis]
        heads = len(total)
        self._is_split = heads >= _FEWEST_SPLIT and group.size > 1
        rank, size = (group.rank, group.size) if self._is_split else (0, 1)
        self._my_heads = even_share(heads, rank, size)
        # Half the penalty leaves a margin for rounding in the final solve.
        trial_penalties = self.penalties[:, self._my_heads] / 2
        self._trial_factors = cholesky(_plus_diagonal(self.grams[0, self._my_heads], trial_penalties))

    def apply(self, readout: Tensor) -> Tensor:
        """Return the predictions, [head, scenario, output, path], of a readout [head, output, basis]."""
        return apply_weights(readout, self.basis)

    def regress(self, labels: Tensor) -> Tensor:
        """Return the readout, [head, output, basis], by ridge regression of labels [head, scenario, output, path].

        Each head and output takes the ridge that best predicts the held-out paths from the others. That shrinks away a
        hidden layer that has learned noise, and near time 0, where the features hardly vary, most of the fit.
        """
        targets = self.group.sum(torch.stack([_products(self.basis.take(p), labels[..., p]) for p in self.parts]))
        readout = labels.new_zeros(len(labels), labels.shape[2], targets.shape[2])
        targets, grams, penalties = (values[:, self._my_heads] for values in (targets, self.grams, self.penalties))
        trial = _solve(self._trial_factors, targets[0])  # [ridge, head, basis, output]
        # These are the held-out square errors, less the labels' squares, which no ridge changes.
        errors = (trial * (torch.einsum("hab,rhbo->rhao", grams[1], trial) - 2 * targets[1])).sum(dim=2)
        best = errors.nan_to_num(torch.inf).argmin(dim=0).T  # [output, head]
        chosen = penalties[best, torch.arange(best.shape[1], device=best.device)]
        right = targets.sum(dim=0).permute(2, 0, 1)[..., None]
        solved = _solve(_factor_with_ridge(grams.sum(dim=0), chosen), right)
        readout[self._my_heads] = solved[..., 0].transpose(0, 1)
        return self.group.sum(readout) if self._is_split else readout


def cholesky(matrices: Tensor) -> Tensor:
    """Return lower Cholesky factors. One has a diagonal of NaN if its matrix is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed[..., None] > 0, torch.nan)
    return factor


def _factor_with_ridge(grams: Tensor, penalties: Tensor) -> Tensor:
    """Return the Cholesky factors of the penalised Gram matrices, raising the ridge of any that fails.

    Collinear features with a far outlier can round by more than the least ridge.
    """
    factors = cholesky(_plus_diagonal(grams, penalties))
    for _ in range(_MOST_RETRIES):
        if not (failed := factors[..., 0, :1].isnan()).any():
            break
        penalties = torch.where(failed, 8 * penalties, penalties)
        factors = cholesky(_plus_diagonal(grams, penalties))
    return factors


def _plus_diagonal(matrices: Tensor, diagonals: Tensor) -> Tensor:
    """Add diagonals [trial, head, n] to symmetric matrices [head, n, n].

    The result is [trial, head, n, n], in the column order that LAPACK wants.
    """
    result = matrices.repeat(len(diagonals), 1, 1, 1)
    result.diagonal(dim1=2, dim2=3).add_(diagonals)
    return result.mT


def _solve(factors: Tensor, right: Tensor) -> Tensor:
    """Solve as `torch.cholesky_solve` does, but without its copy of the factors."""
    half = torch.linalg.solve_triangular(factors, right, upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True)


def _products(basis: Features, labels: Tensor) -> Tensor:
    """Return Z Y' as [head, basis, output], in float64."""
    market = labels.sum(dim=1) @ basis.market.T
    head_rows = (labels @ basis.by_head.mT).sum(dim=1)
    return torch.cat([market, head_rows], dim=2).mT.double()


def _tiled_gram(basis: Features) -> Tensor:
    """Return Z Z' as a sum over tiles of paths, since float32's rounding grows with the length of one product."""
    return torch.stack([_gram(basis.take(paths)) for paths in basis.path_tiles()]).sum(dim=0)


def _gram(basis: Features) -> Tensor:
    """Return Z Z' for each head, in float64. The market's rows are multiplied once for all heads and scenarios."""
    market = basis.market
    head_rows = basis.by_head
    heads, scenarios = head_rows.shape[:2]
    common = (market @ market.T * scenarios).expand(heads, -1, -1)
    cross = (head_rows.sum(dim=1) if scenarios > 1 else head_rows[:, 0]) @ market.T
    squares = (head_rows @ head_rows.mT).sum(dim=1)
    return torch.cat([torch.cat([common, cross.mT], dim=2), torch.cat([cross, squares], dim=2)], dim=1).double()
