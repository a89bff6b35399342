"""The output layer of a quantile, by convex optimisation on the frozen basis.

Adam alone is not enough: the pinball loss pushes up hard and rarely, and down gently, so it overshoots and stays.
"""

import math

import torch
from torch import Tensor

from xva.learning.least_squares import Design, cholesky

_NEWTON_STEPS = 3
_BANDWIDTH = 0.05  # of the smoothed loss, relative to each sample's distance from mean to quantile
_DAMPING = 0.1
_SPREADS = tuple(2 ** (k / 2) for k in range(-2, 8))
_STEP_LENGTHS = (0.0, 0.25, 0.5, 1.0, 2.0)
_RESCALINGS = tuple(k / 25 for k in range(-4, 5))


def solve_quantile(design: Design, labels: Tensor, guess: Tensor, level: float) -> Tensor:
    """[head, 1, basis] for standardised labels [head, scenario, 1, path].

    It starts from the better of the `guess` and the mean plus a multiple of the mean size. Newton steps on a
    smoothed loss follow for as long as they lower the true loss on the held-out paths.
    """
    mean, size, guessed = design.regress(torch.cat([labels, labels.abs(), guess], dim=2)).split(1, dim=1)
    search, held_out = _Search(design, labels, level, mean), design.parts[1]
    centre = search.quantile
    search.move(size, _SPREADS, held_out)
    search.move(search.readout - mean, _RESCALINGS, slice(None), refinements=3)
    search.move(guessed - search.readout, (0.0, 0.5, 1.0), held_out)
    for _ in range(_NEWTON_STEPS):
        if not search.move(search.newton_step(centre), _STEP_LENGTHS, held_out):
            break
    search.move(search.readout - mean, _RESCALINGS, slice(None), refinements=3)
    return search.readout


class _Search:
    def __init__(self, design: Design, labels: Tensor, level: float, readout: Tensor) -> None:
        self._design, self._labels, self._tail = design, labels, 1 - level
        self.readout, self.quantile = readout, design.apply(readout)

    def move(self, direction: Tensor, lengths: tuple[float, ...], paths: slice, refinements: int = 0) -> bool:
        """Each head goes the length with the least pinball loss on these paths. Returns whether any moved.

        Each refinement tries the lengths again, five times shorter, around the best so far.
        """
        change = self._design.apply(direction)
        excess, slope = (self._labels - self.quantile)[..., paths].flatten(1), change[..., paths].flatten(1)
        rise, best = slope.sum(dim=1) * self._tail, change.new_zeros(len(change), 1, 1)
        for _ in range(1 + refinements):
            losses = [excess.add(slope, alpha=-length).clamp_(min=0).sum(dim=1) + length * rise for length in lengths]
            found = change.new_tensor(lengths)[self._design.group.sum(torch.stack(losses)).argmin(dim=0), None]
            excess, best = excess - found * slope, best + found[..., None]
            lengths = tuple(length / 5 for length in lengths)
        self.readout, self.quantile = self.readout + best * direction, self.quantile + best[..., None] * change
        return bool(best.any())

    def newton_step(self, centre: Tensor) -> Tensor:
        """For the loss tail q + h softplus((Y - q) / h) on the descent paths. Only samples near or over q weigh in."""
        design, part = self._design, self._design.parts[0]
        basis, spread = design.basis.take(part), (self.quantile - centre)[..., part].abs()
        width = _BANDWIDTH * (spread + 0.1 * spread.mean(dim=(1, 3), keepdim=True) + 1e-3)
        scores = (self._labels - self.quantile)[..., part] / width
        count = min(math.ceil(4 * self._tail * scores[0].numel()), scores[0].numel())
        top, index = scores.flatten(1).topk(count, sorted=False)
        heads, paths = torch.arange(len(top), device=top.device)[:, None], index % basis.paths
        rows = torch.cat([basis.market.T[paths], basis.own[heads, index // basis.paths, :, paths]], dim=2)
        above = top.sigmoid()
        curvature = above * (1 - above) / width.flatten(1).gather(1, index)
        local = torch.cat([rows.mT @ (rows * curvature[..., None]), rows.mT @ above[..., None]], dim=2)
        hessian, pull = design.group.sum(local.double()).split([rows.shape[2], 1], dim=2)
        # Damping towards the Gram matrix keeps the step finite where few samples are near the quantile.
        squares = design.grams[0] + torch.diag_embed(design.penalties[2])
        density = (hessian[:, :1, :1] / squares[:, :1, :1]).clamp(min=0.1 * self._tail)
        factor = cholesky(hessian + _DAMPING * density * squares)
        return torch.cholesky_solve(pull - self._tail * design.grams[0][:, :, :1], factor).mT.float().nan_to_num_()
