"""Which bumps are made together, on which paths, and how the derivatives follow from the changes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from ...arrays import Floats, Integers
from .parameters import Parameter

LARGEST_GROUP = 16


@dataclass(frozen=True)
class Design:
    """A trial bumps each parameter the way of its sign, and then all the opposite way, on the same tiles of paths."""

    parameters: Sequence[int]
    signs: Integers  # [trial, parameter], with orthogonal columns
    tiles: Sequence[range]  # by trial

    def deltas(self, changes: Floats) -> Floats:
        """[parameter, replicate], times each one's width: the least squares of [trial, way, replicate] on the signs."""
        return self.signs.T @ (changes[:, 0] - changes[:, 1]) / len(self.signs)


def designs(method: str, parameters: Sequence[Parameter], tiles: int) -> list[Design]:
    """`partial` gives every trial all the paths. The others share them out, and add some if there are too few."""
    groups = _groups(parameters) if method in ("linear", "network") else [[k] for k in range(len(parameters))]
    orders = [LARGEST_GROUP if method == "network" else 1 << (len(group) - 1).bit_length() for group in groups]
    # Every parameter brings the same number of paths to its group.
    shares = np.concatenate([np.full(order, len(own) / order) for own, order in zip(groups, orders, strict=True)])
    counts = np.diff(np.rint(np.cumsum(shares) * tiles / shares.sum()), prepend=0).clip(1).astype(int)
    ends = np.cumsum(counts).tolist()
    spans = (range(tiles) if method == "partial" else range(*pair) for pair in zip([0, *ends], ends, strict=False))
    return [
        Design(group, hadamard(order)[:, : len(group)], [next(spans) for _ in range(order)])
        for group, order in zip(groups, orders, strict=True)
    ]


def _groups(parameters: Sequence[Parameter]) -> list[list[int]]:
    """Of one kind, so that their effects are alike in size, and with no entry of the market bumped twice."""
    full: list[list[int]] = []
    growing: dict[tuple[str, str], list[tuple[list[int], set]]] = defaultdict(list)
    for position, own in enumerate(parameters):
        bumps = (own.up, own.down)
        entries = {(section, name) for bump in bumps for section, names in bump.entries.items() for name in names}
        # Two correlations that can each move may not be able to move together.
        kind = growing[own.section, own.name if own.section == "correlations" else own.field]
        if not (group := next((pair for pair in kind if pair[1].isdisjoint(entries)), None)):
            kind.append(group := ([], set()))
        group[0].append(position)
        group[1].update(entries)
        if len(group[0]) == LARGEST_GROUP:
            full.append(group[0])
            kind.remove(group)
    return full + [members for kind in growing.values() for members, _ in kind]
