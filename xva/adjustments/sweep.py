"""The backward sweep: the pathwise equations, one date at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from xva.adjustments.regressions import Regressions
from xva.adjustments.snapshot import Snapshot
from xva.learning.features import Features


@dataclass(frozen=True)
class Step:
    snapshot: Snapshot
    cva: Tensor  # [counterparty, path], learned, given that the counterparty is alive
    cva_label: Tensor  # the discounted expected losses along the rest of the path


def cva_features(now: Snapshot) -> Features:
    own = torch.stack([now.value, now.loss, now.intensity, now.loss * now.intensity], dim=1)
    return Features(now.market, own[:, None])


def learned_cva(now: Snapshot, regressions: Regressions, labels: Tensor | None = None) -> Tensor:
    shaped = None if labels is None else labels[:, None, None]
    return regressions.mean("cva", now.date, cva_features(now), shaped)[:, 0, 0]


def sweep(snapshots: Iterable[Snapshot], regressions: Regressions) -> Iterator[Step]:
    """From snapshots that run backward from the last date, where everything is 0.

    y = D (p (1 - R) V'+ + (1 - p) y') and CVA = E[y | market], where a prime marks the later date, D is the discount
    factor over the step and p the probability of default within it.
    """
    later = None
    for now in snapshots:
        if later is None:
            later = Step(now, torch.zeros_like(now.value), torch.zeros_like(now.value))
        else:
            default = -torch.expm1(now.hazard - later.snapshot.hazard)
            label = later.cva_label.lerp(later.snapshot.loss, default) * (later.snapshot.discount / now.discount)
            later = Step(now, learned_cva(now, regressions, label), label)
        yield later
