"""Static hedges: the positions H that make the hedged loss L = loss - H . gains - c small.

The constant c gives L a mean of 0. The source is Crépey et al. 2024, where L is eq. (15) in run-off and eq. (20) in
run-on. The regularisation and the Newton solver are ours; see docs/methods/risk.md.

`gains` [instrument, path] and `loss` [path] hold this worker's share of the paths. The positions [instrument] are
float64 and have the same bits on every worker. They are 0 in an instrument whose gains do not vary.

The fits assume that each unit of notional brings independent noise, of `basis_risk` times the largest standard
deviation of any instrument's gains. Without that noise, a vast position in an instrument that hardly moves, such as a
CDS on a fixed curve, would be free.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..learning.group import Group
from ..learning.tensors import spans

BASIS_RISK = 1e-3
# The truncations and ridges to try. Both apply to the eigenvalues of the gains' correlation matrix.
_CUTS = tuple(10.0**-k for k in range(1, 10))
_RIDGES = (0.0, *(10.0**k for k in range(-8, 3)))
# Fits tie within this share of the held-out variance that is explained or that is left, whichever is less.
_TIE_SHARE = 1e-3
_LARGEST_TAIL_CUT = 1e-3  # a component may matter in the tail and not to the variance
_FOLDS = 4  # with one, the held-out paths' own noise would often pick a large ridge
_KINK_WIDTHS = (1.0, 0.3, 0.1, 0.03)  # of the smoothed kink, in mean sizes of L
_NEWTON_STEPS = 8  # at most, for each width
_STEP_LENGTHS = (0.0, 0.01, 0.05, 0.2, 0.5, 1.0, 2.0)
_SETTLED = 1e-5  # a smaller fall in the shortfall, in standard deviations of L, ends the Newton steps
_TAIL_RIDGE = 0.25  # per component and tail sample: with few of those, stay near least squares
_TILE_PATHS = 4096


def least_squares_hedge(gains: Tensor, loss: Tensor, group: Group, basis_risk: float = 0.0) -> Tensor:
    """Return the positions that minimise the variance of L (Crépey et al. 2024, eqs. (18) and (21)).

    The fit is a truncated SVD of the standardised gains, with a ridge. Among the truncations and ridges that do about
    best on held-out paths, it takes the one with the smallest positions.
    """
    return _LeastSquaresFit.of(gains, loss, group, basis_risk).positions


def shortfall_hedge(gains: Tensor, loss: Tensor, group: Group, level: float = 0.95, basis_risk: float = 0.0) -> Tensor:
    """Return the positions that minimise the expected shortfall of L (Crépey et al. 2024, eqs. (16) and (21)).

    They minimise k + E(L - k)+ / (1 - level) over H and k, which is that paper's eq. (17). Newton's method corrects the
    least-squares positions in whitened components, while the kink of (L - k)+ is smoothed less and less.
    """
    fit = _LeastSquaresFit.of(gains, loss, group, basis_risk)
    residual = loss.double() - fit.mean_loss - fit.portfolio_gains(fit.positions[None], gains)[0]
    deviation = (group.sum(residual.square().sum()[None]) / fit.paths).sqrt().item()
    if not len(fit.whitening) or deviation <= 1e-7 * abs(fit.mean_loss):
        return fit.positions
    components = torch.cat(
        [torch.ones_like(residual, dtype=torch.float32)[None], fit.portfolio_gains(fit.whitening, gains)]
    )
    weights = _least_shortfall(components, residual / deviation, fit.paths * (1 - level), fit.noise, group)
    return _from_first_worker(fit.positions + deviation * weights[1:] @ fit.whitening, group)


def _least_shortfall(basis: Tensor, excess: Tensor, tail_paths: float, noise: Tensor, group: Group) -> Tensor:
    """Return the weights w that minimise w[0] + sum (excess - w . basis)+ / tail_paths, with a small ridge.

    `basis` is [1 + component, path] and its first row is all ones, so w[0] is the k of eq. (17). `noise` [component] is
    the share of each component's variance that is basis risk.
    """
    weights = excess.new_zeros(len(basis))
    lengths = excess.new_tensor(_STEP_LENGTHS)
    ridge = torch.full_like(weights, _TAIL_RIDGE * len(basis) / tail_paths)
    threshold_gradient = torch.zeros_like(weights)
    ridge[0] = 0
    threshold_gradient[0] = 1
    ridge[1:] += 2 * noise  # a Gaussian's shortfall is about twice its deviation
    for share in _KINK_WIDTHS:
        size, paths = group.sum(torch.stack([(excess + weights[0]).abs().sum(), excess.new_tensor(len(excess))]))
        width = share * (size / paths).item()
        for _ in range(_NEWTON_STEPS):
            above = (excess / width).sigmoid()
            sums = weights.new_zeros(len(basis), len(basis) + 1)
            for tile in spans(len(excess), _TILE_PATHS, basis):
                rows = basis[:, tile]
                in_tail = above[tile].float()
                sums += rows @ torch.cat([rows * (in_tail * (1 - in_tail) / width), in_tail[None]]).T
            sums = group.sum(sums) / tail_paths
            hessian = sums[:, :-1] + torch.diag(ridge + 1e-6 * (1 + sums.diagonal()))
            step = _from_first_worker(
                torch.linalg.solve(hessian, sums[:, -1] - threshold_gradient - ridge * weights), group
            )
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
class _LeastSquaresFit:
    """The least-squares hedge, with the principal components in which the shortfall hedge corrects it."""

    paths: float  # on all workers
    mean_loss: float
    centre: Tensor  # [instrument, 1]: the mean gains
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
        cut, ridge = _from_first_worker(_regularisation(moments), group).tolist()
        total = moments.sum(dim=0)
        spectrum, axes = (_from_first_worker(part, group) for part in torch.linalg.eigh(total[:-1, :-1]))
        weights = torch.where(spectrum > cut, total[-1, :-1] @ axes / (spectrum + ridge), 0.0)
        is_kept = spectrum > min(max(cut, ridge), _LARGEST_TAIL_CUT)
        whitening = (axes[:, is_kept] / spectrum[is_kept].sqrt()).T * scale
        positions = _from_first_worker(axes @ weights * scale, group)
        return cls(count, centre[-1].item(), centre[:-1], positions, whitening, noise * whitening.square().sum(dim=1))

    def portfolio_gains(self, portfolios: Tensor, gains: Tensor) -> Tensor:
        """Return the centred gains [portfolio, path] of the `portfolios` [portfolio, instrument].

        Nearly collinear instruments cancel, so the product is taken in float64.
        """
        tiles = spans(gains.shape[1], _TILE_PATHS, gains)
        return torch.cat([(portfolios @ (gains[:, tile] - self.centre)).float() for tile in tiles], dim=1)


def _moments(gains: Tensor, loss: Tensor, group: Group) -> tuple[Tensor, Tensor, float]:
    """Return the means [row, 1], the sums of centred products [fold, row, row] and the number of paths.

    The rows are the instruments' gains and then the loss. All three results cover every worker's paths.
    """
    sums = [gains.sum(dim=1, dtype=torch.float64), loss.sum(dtype=torch.float64)[None]]
    totals = group.sum(torch.cat([*sums, sums[1].new_tensor([len(loss)])]))
    centre = (totals[:-1] / totals[-1])[:, None]
    moments = centre.new_zeros(_FOLDS, len(centre), len(centre))
    for products, fold, losses in zip(
        moments, gains.tensor_split(_FOLDS, dim=1), loss.tensor_split(_FOLDS), strict=True
    ):
        for tile in spans(len(losses), _TILE_PATHS, gains):
            rows = torch.cat([fold[:, tile], losses[None, tile]]) - centre
            products.addmm_(rows, rows.T)
    return centre, group.sum(moments), totals[-1].item()


def _regularisation(folds: Tensor) -> Tensor:
    """Choose (cut, ridge) by cross-validation, holding out each fold in turn.

    `folds` [fold, row, row] holds the products of the standardised gains and the loss.
    """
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
    slack = _TIE_SHARE * torch.minimum(best, total[-1, -1] - best).clamp(min=0)
    return choices[torch.where(explained >= best - slack, sizes, torch.inf).argmin()]


def _from_first_worker(tensor: Tensor, group: Group) -> Tensor:
    """Return the first worker's tensor on every worker.

    LAPACK's last bits, and so an eigenvector's sign, depend on the host.
    """
    return group.sum((tensor if group.rank == 0 else torch.zeros_like(tensor)).contiguous())
