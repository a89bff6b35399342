"""The output layer of a quantile, by convex optimisation on the frozen basis.

Adam alone is not enough: the pinball loss pushes up hard and rarely, and down gently, so it overshoots and stays.
The loss is that of Abbas-Turki et al. 2024, eq. (17). This way to minimise it is ours; see docs/methods/learning.md.
"""

import math

import torch
from torch import Tensor

from .features import Features
from .least_squares import Design, cholesky

_NEWTON_STEPS = 3
_BANDWIDTH = 0.05  # of the smoothed loss, relative to each sample's distance from mean to quantile
_DAMPING = 0.1  # of a Newton step, towards the Gram matrix
# The line searches try these multiples of the labels' mean size as the distance from mean to quantile.
# A loss that is rarer than the tail lifts the mean and leaves the quantile, which can then lie below the mean. No
# multiple is 0, as the later searches rescale the distance.
_NEAR_SPREADS = (-1.0, -0.7, -0.5, -0.35, -0.25, -0.125, 0.125, 0.25, 0.35)
_FAR_SPREADS = tuple(2.0**k for k in range(3, 14))  # a rare loss within the tail lies far out
_SPREADS = (*_NEAR_SPREADS, *(2 ** (k / 2) for k in range(-2, 6)), *_FAR_SPREADS)
_STEP_LENGTHS = (0.0, 0.25, 0.5, 1.0, 2.0)  # tried along a climb or a Newton step
_CLIMBS = 4
_LEAST_SHARE = 0.03  # of the samples, from which a climb is fitted
# The distance from mean to quantile is adjusted by these shares of itself, first coarsely and then finely.
_COARSE_RESCALINGS = (0.0, -0.3, 0.4)
_FINE_RESCALINGS = tuple(k / 25 for k in range(-4, 5))


def solve_quantile(design: Design, labels: Tensor, guess: Tensor, level: float) -> Tensor:
    """Return the quantile's readout, [head, 1, basis], for standardised labels [head, scenario, 1, path].

    It starts from the better of the `guess` and the mean plus a multiple of the mean size. While far too many samples
    exceed it, it climbs towards them. Newton steps on a smoothed loss follow for as long as they lower the true loss on
    the held-out paths.
    """
    mean, size, guessed = design.regress(torch.cat([labels, labels.abs(), guess], dim=2)).split(1, dim=1)
    search = _Search(design, labels, level, mean)
    every_path = slice(None)
    held_out = design.parts[1]
    centre = search.quantile
    search.move(size, _SPREADS, every_path)
    search.move(search.readout - mean, _COARSE_RESCALINGS, every_path)
    search.move(search.readout - mean, _FINE_RESCALINGS, every_path, refinements=3)
    search.move(guessed - search.readout, (0.0, 0.5, 1.0), held_out)
    for _ in range(_CLIMBS):
        if not (search.is_too_low() and search.move(search.climb(), _STEP_LENGTHS, every_path)):
            break
    for _ in range(_NEWTON_STEPS):
        if not search.move(search.newton_step(centre), _STEP_LENGTHS, held_out):
            break
    search.move(search.readout - mean, _FINE_RESCALINGS, every_path, refinements=3)
    return search.readout


class _Search:
    """The best readout so far, with its quantile on every sample, and the ways to improve it."""

    def __init__(self, design: Design, labels: Tensor, level: float, readout: Tensor) -> None:
        self._design = design
        self._labels = labels
        self._tail = 1 - level
        self.readout = readout
        self.quantile = design.apply(readout)

    def move(self, direction: Tensor, lengths: tuple[float, ...], paths: slice, refinements: int = 0) -> bool:
        """Move each head along `direction` by the length with the least pinball loss. Return whether any moved.

        The loss is taken on `paths`. Each refinement tries the lengths again, five times shorter, around the best so
        far.
        """
        change = self._design.apply(direction)
        excess = (self._labels - self.quantile)[..., paths].flatten(1)
        slope = change[..., paths].flatten(1)
        rise = slope.sum(dim=1) * self._tail
        best = change.new_zeros(len(change), 1, 1)
        for _ in range(1 + refinements):
            losses = [excess.add(slope, alpha=-length).clamp_(min=0).sum(dim=1) + length * rise for length in lengths]
            chosen = change.new_tensor(lengths)[self._design.group.sum(torch.stack(losses)).argmin(dim=0), None]
            excess = excess - chosen * slope
            best = best + chosen[..., None]
            lengths = tuple(length / 5 for length in lengths)
        self.readout = self.readout + best * direction
        self.quantile = self.quantile + best[..., None] * change
        return bool(best.any())

    def is_too_low(self) -> bool:
        """Return whether any head's quantile is exceeded over 1.5 times as often as it should be."""
        above = self._design.group.sum((self._labels > self.quantile).sum(dim=(1, 2, 3)).double())
        return bool((above > 1.5 * self._tail * self._design.grams[:, :, 0, 0].sum(dim=0)).any())

    def climb(self) -> Tensor:
        """Return the direction given by regressing the excess over the quantile, on the samples that have one.

        It crosses the empty stretch below a default's loss, where a Newton step would find no curvature.
        """
        rows, excess, _ = _largest(self._design.basis, self._labels - self.quantile, max(4 * self._tail, _LEAST_SHARE))
        return self._solve(rows, (excess > 0).float(), excess.clamp(min=0), 0.0, 0.02)

    def newton_step(self, centre: Tensor) -> Tensor:
        """Return Newton's direction for the smoothed loss (1 - level) q + h softplus((Y - q) / h).

        The width h grows with q's distance from the conditional mean, `centre`. The step is taken on the descent paths,
        and only samples near or over q weigh in.
        """
        part = self._design.parts[0]
        basis = self._design.basis.take(part)
        spread = (self.quantile - centre)[..., part].abs()
        width = _BANDWIDTH * (spread + 0.1 * spread.mean(dim=(1, 3), keepdim=True) + 1e-3)
        scores = (self._labels - self.quantile)[..., part] / width
        rows, top, index = _largest(basis, scores, 4 * self._tail)
        above = top.sigmoid()
        return self._solve(rows, above * (1 - above) / width.flatten(1).gather(1, index), above, self._tail, _DAMPING)

    def _solve(self, rows: Tensor, weights: Tensor, pulls: Tensor, push: float, damping: float) -> Tensor:
        """Return (Z' W Z)^-1 (Z' pulls - push Z' 1), damped towards the Gram matrix as few samples have weight."""
        design = self._design
        local = torch.cat([rows.mT @ (rows * weights[..., None]), rows.mT @ pulls[..., None]], dim=2)
        hessian, pull = design.group.sum(local.double()).split([rows.shape[2], 1], dim=2)
        squares = design.grams[0] + torch.diag_embed(design.penalties[2])
        density = (hessian[:, :1, :1] / squares[:, :1, :1]).clamp(min=0.1 * self._tail)
        factor = cholesky(hessian + damping * density * squares)
        return torch.cholesky_solve(pull - push * design.grams[0][:, :, :1], factor).mT.float().nan_to_num_()


def _largest(basis: Features, scores: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """Select each head's `share` of the samples with the largest scores.

    Return their rows of the basis as [head, sample, basis], their scores, and their indices into scenarios by paths.
    """
    top, index = scores.flatten(1).topk(math.ceil(min(share, 1) * scores[0].numel()), sorted=False)
    heads = torch.arange(len(top), device=top.device)[:, None]
    paths = index % basis.paths
    return torch.cat([basis.market.T[paths], basis.by_head[heads, index // basis.paths, :, paths]], dim=2), top, index
