"""The output layer, solved exactly from Gram matrices summed over the workers."""

import torch
from torch import Tensor

from xva.learning.features import Features
from xva.learning.group import Group
from xva.learning.network import apply_weights

_RIDGES = (4e-6, 3e-5, 3e-4, 3e-3, 3e-2, 0.3, 10.0)  # per sample; the least is above the Gram matrix's rounding
_OWN_SHARE = 1e-3  # a head's own features were chosen to explain it, so they are penalised far less


class Design:
    """A frozen basis on this worker's paths, ready for any number of regressions. `own_inputs` rows are features."""

    def __init__(self, basis: Features, own_inputs: int, group: Group) -> None:
        self.basis, self.group = basis, group
        self.parts = (slice(basis.descent_paths), slice(basis.descent_paths, basis.paths))
        parts = [basis.take(part) for part in self.parts]
        grams = [torch.stack([_gram(part.take(paths)) for paths in part.chunks()]).sum(dim=0) for part in parts]
        self.grams = group.sum(torch.stack(grams))  # [descent or held out, head, basis, basis]
        total = self.grams.sum(dim=0)
        ridges = total.new_tensor(_RIDGES)[:, None].repeat(1, total.shape[-1])
        own = slice(len(basis.market), len(basis.market) + own_inputs)
        ridges[:, own] = (ridges[:, own] * _OWN_SHARE).clamp(min=_RIDGES[0])
        ridges[:, 0] = 0
        # Rounding in the Gram matrix grows with its entries, so the ridge does too.
        sizes = total.diagonal(dim1=1, dim2=2).clamp(min=total[:, :1, 0])
        self.penalties = ridges[:, None] * sizes  # [ridge, head, basis]
        # Half the penalty leaves a margin for rounding in the final solve.
        self._trial_factors = cholesky(self.grams[0] + torch.diag_embed(self.penalties / 2))

    def apply(self, readout: Tensor) -> Tensor:
        """[head, scenario, output, path] from [head, output, basis]."""
        return apply_weights(readout, self.basis)

    def regress(self, labels: Tensor) -> Tensor:
        """[head, output, basis]: ridge regression of [head, scenario, output, path] labels.

        Each head and output takes the ridge that best predicts the held-out paths from the others. That shrinks away
        a hidden layer that has learned noise, and near time 0, where the features hardly vary, most of the fit.
        """
        targets = self.group.sum(torch.stack([_products(self.basis.take(p), labels[..., p]) for p in self.parts]))
        trial = torch.cholesky_solve(targets[0], self._trial_factors)  # [ridge, head, basis, output]
        errors = (trial * (self.grams[1] @ trial - 2 * targets[1])).sum(dim=2)
        best = errors.nan_to_num(torch.inf).argmin(dim=0).T  # [output, head]
        chosen = torch.diag_embed(self.penalties[best, torch.arange(best.shape[1], device=best.device)])
        right = targets.sum(dim=0).permute(2, 0, 1)[..., None]
        return torch.cholesky_solve(right, cholesky(self.grams.sum(dim=0) + chosen))[..., 0].transpose(0, 1).float()


def cholesky(matrices: Tensor) -> Tensor:
    """NaN, not an exception, where a matrix is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    return factor.masked_fill_(failed[..., None, None] > 0, torch.nan)


def _products(basis: Features, labels: Tensor) -> Tensor:
    """[head, basis, output]: Z Y', in float64."""
    market, own = labels.sum(dim=1) @ basis.market.T, (labels @ basis.own.mT).sum(dim=1)
    return torch.cat([market, own], dim=2).mT.double()


def _gram(basis: Features) -> Tensor:
    """Z Z' per head, in float64. The market's rows are multiplied once for all heads and scenarios."""
    market, own = basis.market, basis.own
    heads, scenarios = own.shape[:2]
    common = (market @ market.T * scenarios).expand(heads, -1, -1)
    cross = (own.sum(dim=1) if scenarios > 1 else own[:, 0]) @ market.T
    squares = (own @ own.mT).sum(dim=1)
    return torch.cat([torch.cat([common, cross.mT], dim=2), torch.cat([cross, squares], dim=2)], dim=1).double()
