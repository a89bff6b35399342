"""Margin by nested Monte Carlo: quantiles of many moves from each path."""

from torch import Tensor

from xva_cluster._xva.margin.methods import Unfitted
from xva_cluster._xva.margin.outlook import Outlook
from xva_cluster._xva.simulation.counters import Purpose


class Nested(Unfitted):
    def margins(self, outlook: Outlook, model: None) -> tuple[Tensor, Tensor | None]:
        levels, count = self.book.levels[self.sets], self.book.margin.settings.inner
        return nested_quantiles(outlook, self.sets, levels[..., None], Purpose.MARGIN_NESTED, count)[..., 0], None


def nested_quantiles(
    outlook: Outlook, sets: Tensor, levels: Tensor, purpose: Purpose, count: int, replica: int = 0
) -> Tensor:
    """[set, side, path, level] from levels [set, side, level], by `count` moves on each path.

    Rank (1 - level) (count + 1) from the top is exceeded with probability 1 - level, whatever the count.
    """
    ranks = ((1 - levels.double()) * (count + 1) - 1).clamp(0, count - 2)[:, :, None]
    largest = outlook.extremes(sets, purpose, count, int(ranks.max()) + 2, replica)
    above, below = (largest.take_along_dim(ranks.long() + k, dim=3) for k in (0, 1))
    return above.lerp(below, ranks.frac().float())
