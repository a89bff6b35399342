"""Static hedges: positions H that make L = loss - H . gains - c small, c being such that L has mean 0.

`gains` [instrument, path] and `loss` [path] are each worker's share. The positions [instrument] are float64, with the
same bits on every worker, and 0 in an instrument whose gains do not vary.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from xva.learning.features import Features, Scaling, spans
from xva.learning.group import Group
from xva.learning.least_squares import Design
from xva.learning.quantile_layer import solve_quantile

# Both are on the eigenvalues of the gains' correlation matrix.
_CUTS = tuple(10.0**-k for k in range(1, 10))
_RIDGES = (0.0, *(10.0**k for k in range(-8, 3)))
_AS_GOOD = 1e-3  # of the held-out variance that is explained or that is left, whichever is less
_LARGEST_TAIL_CUT = 1e-3  # a component may matter in the tail and not to the variance
_TAIL_ROUNDS = 2
_TILE_PATHS = 4096


def least_squares_hedge(gains: Tensor, loss: Tensor, group: Group) -> Tensor:
    """The least variance of L, by a truncated SVD of the standardised gains with a ridge.

    Of the truncations and ridges that do about best on held-out paths, it takes the one with the smallest positions.
    """
    return _Fit.of(gains, loss, group).positions


def shortfall_hedge(gains: Tensor, loss: Tensor, group: Group, level: float = 0.95) -> Tensor:
    """The least expected shortfall of L, min over H and k of k + E(L - k)+ / (1 - level).

    As the gains are centred, that is a quantile regression. It corrects least squares, in whitened components.
    """
    fit = _Fit.of(gains, loss, group)
    positions, none = fit.positions, gains.new_zeros(1, 1, 0, len(loss), dtype=torch.float32)
    if not len(fit.whitening):
        return positions
    components = torch.cat([none.new_ones(1, len(loss)), fit.combined(fit.whitening, gains)])
    design = Design(Features(components, none), 0, group)
    for _ in range(_TAIL_ROUNDS):
        left = (loss - fit.combined(positions[None], gains)).float()[None, None]
        scaling = Scaling.of(left, group, fewest_nonzero=1)
        if not scaling.gain.item():
            break
        labels = scaling.apply(left)
        readout = solve_quantile(design, labels, torch.zeros_like(labels), level)
        positions = positions + readout[0, 0, 1:].double() @ fit.whitening / scaling.gain.item()
        positions = _of_first(positions, group)
    return positions


@dataclass(frozen=True)
class _Fit:
    centre: Tensor  # [instrument, 1]
    positions: Tensor
    whitening: Tensor  # [component, instrument]: portfolios whose gains are uncorrelated, of variance 1

    @classmethod
    def of(cls, gains: Tensor, loss: Tensor, group: Group) -> Self:
        centre, moments, count = _moments(gains, loss, group)
        deviation = (moments.sum(dim=0).diagonal()[:-1] / count).sqrt()
        # Rounding makes a float32 constant look slightly spread out.
        scale = torch.where(deviation <= 2e-6 * centre[:-1, 0].abs() + 1e-20, 0.0, 1 / deviation)
        scales = torch.cat([scale, scale.new_ones(1)])
        moments = moments * scales * scales[:, None] / count
        cut, ridge = _of_first(_regularisation(*moments), group).tolist()
        total = moments.sum(dim=0)
        spectrum, axes = (_of_first(part, group) for part in torch.linalg.eigh(total[:-1, :-1]))
        weights = torch.where(spectrum > cut, total[-1, :-1] @ axes / (spectrum + ridge), 0.0)
        kept = spectrum > min(max(cut, ridge), _LARGEST_TAIL_CUT)
        whitening = (axes[:, kept] / spectrum[kept].sqrt()).T * scale
        return cls(centre[:-1], _of_first(axes @ weights * scale, group), whitening)

    def combined(self, portfolios: Tensor, gains: Tensor) -> Tensor:
        """[portfolio, path] of centred gains. Near-collinear instruments cancel, so the product is in float64."""
        tiles = spans(gains.shape[1], _TILE_PATHS, gains)
        return torch.cat([(portfolios @ (gains[:, tile] - self.centre)).float() for tile in tiles], dim=1)


def _moments(gains: Tensor, loss: Tensor, group: Group) -> tuple[Tensor, Tensor, float]:
    """With the loss as a last row: the means, the centred [fitted or held out, row, row] products, and the paths."""
    sums = [gains.sum(dim=1, dtype=torch.float64), loss.sum(dtype=torch.float64)[None]]
    totals = group.sum(torch.cat([*sums, sums[1].new_tensor([len(loss)])]))
    centre, fitted = (totals[:-1] / totals[-1])[:, None], len(loss) * 3 // 4
    moments = centre.new_zeros(2, len(centre), len(centre))
    for own, part in zip(moments, (slice(fitted), slice(fitted, None)), strict=True):
        for tile in spans(len(loss[part]), _TILE_PATHS, gains):
            rows = torch.cat([gains[:, part][:, tile], loss[None, part][:, tile]]) - centre
            own.addmm_(rows, rows.T)
    return centre, group.sum(moments), totals[-1].item()


def _regularisation(fitted: Tensor, held_out: Tensor) -> Tensor:
    """(cut, ridge), from each part's products of the standardised gains and the loss."""
    spectrum, axes = torch.linalg.eigh(fitted[:-1, :-1])
    choices = fitted.new_tensor([(cut, ridge) for cut in _CUTS for ridge in _RIDGES])
    weights = torch.where(spectrum > choices[:, :1], fitted[-1, :-1] @ axes / (spectrum + choices[:, 1:]), 0.0)
    trials = weights @ axes.T  # [choice, instrument]
    explained = (trials * (2 * held_out[-1, :-1] - trials @ held_out[:-1, :-1])).sum(dim=1)
    best = explained.max()
    slack = _AS_GOOD * torch.minimum(best, held_out[-1, -1] - best).clamp(min=0)
    return choices[torch.where(explained >= best - slack, trials.norm(dim=1), torch.inf).argmin()]


def _of_first(tensor: Tensor, group: Group) -> Tensor:
    """The first worker's, as LAPACK's last bits, and so an eigenvector's sign, depend on the host."""
    return group.sum((tensor if group.rank == 0 else torch.zeros_like(tensor)).contiguous())
