"""Static hedges: positions H that make L = loss - H . gains - c small, c being such that L has mean 0.

`gains` [instrument, path] and `loss` [path] are each worker's share. The positions [instrument] are float64, with the
same bits on every worker, and 0 in an instrument whose gains do not vary.

The fits take each unit of notional to bring some noise of its own: `basis_risk` times the largest deviation of any
gains. Without that, a vast position in an instrument that hardly moves, such as a CDS on a fixed curve, would be free.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..learning.group import Group
from ..learning.tensors import spans

BASIS_RISK = 1e-3
# Both are on the eigenvalues of the gains' correlation matrix.
_CUTS = tuple(10.0**-k for k in range(1, 10))
_RIDGES = (0.0, *(10.0**k for k in range(-8, 3)))
_AS_GOOD = 1e-3  # of the held-out variance that is explained or that is left, whichever is less
_LARGEST_TAIL_CUT = 1e-3  # a component may matter in the tail and not to the variance
_FOLDS = 4  # with one, the held-out paths' own noise would often pick a large ridge
_WIDTHS = (1.0, 0.3, 0.1, 0.03)  # of the smoothed kink, in mean sizes of L
_NEWTON_STEPS = 8  # at most, for each width
_STEP_LENGTHS = (0.0, 0.01, 0.05, 0.2, 0.5, 1.0, 2.0)
_SETTLED = 1e-5  # a fall in the shortfall, in standard deviations of L
_TAIL_RIDGE = 0.25  # per component and tail sample: with few of those, stay near least squares
_TILE_PATHS = 4096


def least_squares_hedge(gains: Tensor, loss: Tensor, group: Group, basis_risk: float = 0.0) -> Tensor:
    """The least variance of L, by a truncated SVD of the standardised gains with a ridge.

    Of the truncations and ridges that do about best on held-out paths, it takes the one with the smallest positions.
    """
    return _Fit.of(gains, loss, group, basis_risk).positions


def shortfall_hedge(gains: Tensor, loss: Tensor, group: Group, level: float = 0.95, basis_risk: float = 0.0) -> Tensor:
    """The least expected shortfall of L, min over H and k of k + E(L - k)+ / (1 - level).

    It corrects least squares in whitened components, by Newton steps as the kink of (L - k)+ is smoothed ever less.
    """
    fit = _Fit.of(gains, loss, group, basis_risk)
    left = loss.double() - fit.mean_loss - fit.combined(fit.positions[None], gains)[0]
    deviation = (group.sum(left.square().sum()[None]) / fit.paths).sqrt().item()
    if not len(fit.whitening) or deviation <= 1e-7 * abs(fit.mean_loss):
        return fit.positions
    components = torch.cat([torch.ones_like(left, dtype=torch.float32)[None], fit.combined(fit.whitening, gains)])
    weights = _least_shortfall(components, left / deviation, fit.paths * (1 - level), fit.noise, group)
    return _of_first(fit.positions + deviation * weights[1:] @ fit.whitening, group)


def _least_shortfall(basis: Tensor, excess: Tensor, tail_paths: float, noise: Tensor, group: Group) -> Tensor:
    """The weights w of [1 and components, path] with the least w[0] + sum (excess - w . basis)+ / tail_paths."""
    weights = excess.new_zeros(len(basis))
    lengths = excess.new_tensor(_STEP_LENGTHS)
    ridge = torch.full_like(weights, _TAIL_RIDGE * len(basis) / tail_paths)
    first = torch.zeros_like(weights)
    ridge[0] = 0
    first[0] = 1
    ridge[1:] += 2 * noise  # a Gaussian's shortfall is about twice its deviation
    for share in _WIDTHS:
        size, paths = group.sum(torch.stack([(excess + weights[0]).abs().sum(), excess.new_tensor(len(excess))]))
        width = share * (size / paths).item()
        for _ in range(_NEWTON_STEPS):
            above = (excess / width).sigmoid()
            sums = weights.new_zeros(len(basis), len(basis) + 1)
            for tile in spans(len(excess), _TILE_PATHS, basis):
                rows = basis[:, tile]
                own = above[tile].float()
                sums += rows @ torch.cat([rows * (own * (1 - own) / width), own[None]]).T
            sums = group.sum(sums) / tail_paths
            hessian = sums[:, :-1] + torch.diag(ridge + 1e-6 * (1 + sums.diagonal()))
            step = _of_first(torch.linalg.solve(hessian, sums[:, -1] - first - ridge * weights), group)
            change = (step.float() @ basis).double()
            trials = weights + lengths[:, None] * step
            tails = softplus(excess - lengths[:, None] * change, beta=1 / width).sum(dim=1) / tail_paths
            shortfalls = group.sum(tails + (trials[:, 0] + trials.square() @ ridge / 2) / group.size)
            best = shortfalls.argmin()
            weights = trials[best]
            excess = excess - lengths[best] * change
            if shortfalls[0] - shortfalls[best] < _SETTLED:
                break
    return weights


@dataclass(frozen=True)
class _Fit:
    paths: float  # on all workers
    mean_loss: float
    centre: Tensor  # [instrument, 1]
    positions: Tensor
    whitening: Tensor  # [component, instrument]: portfolios whose gains are uncorrelated, of variance 1
    noise: Tensor  # [component]: the share of that variance which is basis risk

    @classmethod
    def of(cls, gains: Tensor, loss: Tensor, group: Group, basis_risk: float) -> Self:
        centre, moments, count = _moments(gains, loss, group)
        deviation = (moments.sum(dim=0).diagonal()[:-1] / count).sqrt()
        noise = (basis_risk * torch.cat([deviation, deviation.new_zeros(1)]).max()).square()
        moments.diagonal(dim1=1, dim2=2)[:, :-1] += noise * count / _FOLDS
        # Rounding makes a float32 constant look slightly spread out.
        is_constant = deviation <= 2e-6 * centre[:-1, 0].abs() + 1e-20
        scale = torch.where(is_constant, 0.0, (deviation.square() + noise).rsqrt())
        scales = torch.cat([scale, scale.new_ones(1)])
        moments = moments * scales * scales[:, None] / count
        cut, ridge = _of_first(_regularisation(moments), group).tolist()
        total = moments.sum(dim=0)
        spectrum, axes = (_of_first(part, group) for part in torch.linalg.eigh(total[:-1, :-1]))
        weights = torch.where(spectrum > cut, total[-1, :-1] @ axes / (spectrum + ridge), 0.0)
        kept = spectrum > min(max(cut, ridge), _LARGEST_TAIL_CUT)
        whitening = (axes[:, kept] / spectrum[kept].sqrt()).T * scale
        positions = _of_first(axes @ weights * scale, group)
        return cls(count, centre[-1].item(), centre[:-1], positions, whitening, noise * whitening.square().sum(dim=1))

    def combined(self, portfolios: Tensor, gains: Tensor) -> Tensor:
        """[portfolio, path] of centred gains. Near-collinear instruments cancel, so the product is in float64."""
        tiles = spans(gains.shape[1], _TILE_PATHS, gains)
        return torch.cat([(portfolios @ (gains[:, tile] - self.centre)).float() for tile in tiles], dim=1)


def _moments(gains: Tensor, loss: Tensor, group: Group) -> tuple[Tensor, Tensor, float]:
    """With the loss as a last row: the means, the centred [fold, row, row] products, and the paths."""
    sums = [gains.sum(dim=1, dtype=torch.float64), loss.sum(dtype=torch.float64)[None]]
    totals = group.sum(torch.cat([*sums, sums[1].new_tensor([len(loss)])]))
    centre = (totals[:-1] / totals[-1])[:, None]
    moments = centre.new_zeros(_FOLDS, len(centre), len(centre))
    for own, fold, losses in zip(moments, gains.tensor_split(_FOLDS, dim=1), loss.tensor_split(_FOLDS), strict=True):
        for tile in spans(len(losses), _TILE_PATHS, gains):
            rows = torch.cat([fold[:, tile], losses[None, tile]]) - centre
            own.addmm_(rows, rows.T)
    return centre, group.sum(moments), totals[-1].item()


def _regularisation(folds: Tensor) -> Tensor:
    """(cut, ridge), from each fold's products of the standardised gains and the loss. Each is held out in turn."""
    choices = folds.new_tensor([(cut, ridge) for cut in _CUTS for ridge in _RIDGES])
    total = folds.sum(dim=0)
    explained = folds.new_zeros(len(choices))
    sizes = folds.new_zeros(len(choices))
    for held_out in folds:
        fitted = (total - held_out) * _FOLDS / (_FOLDS - 1)
        spectrum, axes = torch.linalg.eigh(fitted[:-1, :-1])
        weights = torch.where(spectrum > choices[:, :1], fitted[-1, :-1] @ axes / (spectrum + choices[:, 1:]), 0.0)
        trials = weights @ axes.T  # [choice, instrument]
        explained += (trials * (2 * held_out[-1, :-1] - trials @ held_out[:-1, :-1])).sum(dim=1)
        sizes += trials.norm(dim=1)
    best = explained.max()
    slack = _AS_GOOD * torch.minimum(best, total[-1, -1] - best).clamp(min=0)
    return choices[torch.where(explained >= best - slack, sizes, torch.inf).argmin()]


def _of_first(tensor: Tensor, group: Group) -> Tensor:
    """The first worker's, as LAPACK's last bits, and so an eigenvector's sign, depend on the host."""
    return group.sum((tensor if group.rank == 0 else torch.zeros_like(tensor)).contiguous())
