"""Designs, which say what bumps are made together, on which paths, and how the derivatives follow.

The smart and linear bumps are those of Crépey et al. 2024, algorithm 1. The paper draws the linear bumps from a
Gaussian. We take their signs from a Hadamard matrix, which makes the regression exactly orthogonal.
"""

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
    """A group of parameters and the trials that bump them together.

    A trial bumps each parameter in the direction of its sign, and then all of them the opposite way, on the same tiles
    of paths (Crépey et al. 2024, eq. (1)).
    """

    parameters: Sequence[int]
    signs: Integers  # [trial, parameter], with orthogonal columns
    tiles: Sequence[range]  # by trial

    def deltas(self, changes: Floats) -> Floats:
        """Return each delta times its parameter's width, [parameter, replicate].

        `changes` is [trial, direction, replicate]. The difference between the two directions is regressed on the signs,
        as in Crépey et al. 2024, eq. (5).
        """
        return self.signs.T @ (changes[:, 0] - changes[:, 1]) / len(self.signs)


def designs(method: str, parameters: Sequence[Parameter], tiles: int) -> list[Design]:
    """Return the designs of this method, given the number of tiles of paths.

    `partial` gives every trial all the paths. The others share them out, and add some if there are too few.
    """
    groups = _groups(parameters) if method in ("linear", "network") else [[k] for k in range(len(parameters))]
    orders = [LARGEST_GROUP if method == "network" else 1 << (len(group) - 1).bit_length() for group in groups]
    # Every parameter brings the same number of paths to its group.
    shares = np.concatenate([np.full(order, len(group) / order) for group, order in zip(groups, orders, strict=True)])
    counts = np.diff(np.rint(np.cumsum(shares) * tiles / shares.sum()), prepend=0).clip(1).astype(int)
    ends = np.cumsum(counts).tolist()
    spans = (range(tiles) if method == "partial" else range(*pair) for pair in zip([0, *ends], ends, strict=False))
    return [
        Design(group, hadamard(order)[:, : len(group)], [next(spans) for _ in range(order)])
        for group, order in zip(groups, orders, strict=True)
    ]


def _groups(parameters: Sequence[Parameter]) -> list[list[int]]:
    """Group the parameters' positions, with no entry of the market bumped twice in a group.

    A group's parameters are of one kind, so that their effects are alike in size.
    """
    full: list[list[int]] = []
    growing: dict[tuple[str, str], list[tuple[list[int], set]]] = defaultdict(list)
    for position, parameter in enumerate(parameters):
        bumps = (parameter.up, parameter.down)
        entries = {(section, name) for bump in bumps for section, names in bump.entries.items() for name in names}
        # Two correlations that can each move may not be able to move together.
        kind = growing[parameter.section, parameter.name if parameter.section == "correlations" else parameter.field]
        group = next((pair for pair in kind if pair[1].isdisjoint(entries)), None)
        if group is None:
            group = ([], set())
            kind.append(group)
        members, bumped_entries = group
        members.append(position)
        bumped_entries.update(entries)
        if len(members) == LARGEST_GROUP:
            full.append(members)
            kind.remove(group)
    return full + [members for kind in growing.values() for members, _ in kind]
