"""A finished run and a variant of it, swept backward in lockstep on the same paths and default scenarios.

The base replays its models, and the variant learns only how it differs. The counterparties that are the same in both
are summed once, so their rounding cancels and their cost is not doubled. The method is ours; see
"Changes from a base run" in docs/methods/learning.md.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..arrays import Floats
from ..learning.group import Group
from ..learning.model import Model
from ..learning.regressions import Regressions
from .defaults import Defaults
from .differences import PortfolioDifferences, changed_mean
from .explicit_scheme import Portfolio, PortfolioSweep
from .features import SurvivorBook
from .settings import FundingCapitalSettings
from .snapshot import Snapshot
from .survivors import Names, SurvivorSums, named_slots
from .sweep import Sweep, cva_label, mva_label


@dataclass(frozen=True)
class Side:
    """The inputs of one of the two jobs: the base, or its variant."""

    counterparties: Sequence[str]
    snapshots: Iterable[Snapshot]  # backward from the last date
    draw: Callable[[], Defaults]  # the thresholds are large, so only the selections made from them are kept
    funding_capital: FundingCapitalSettings


@dataclass(frozen=True)
class _Rows:
    """The rows of the counterparties in each job. `old` and `new` both begin with the `shared` names, in one order."""

    same: Tensor  # in the base: those that the variant leaves alone
    old: Tensor  # in the base: those that it replaces, then those that have defaulted
    new: Tensor  # in the variant: the replacements, then those that the base lacks
    shared: int  # the number of counterparties that are in both jobs and have changed

    @classmethod
    def of(cls, base: Sequence[str], variant: Sequence[str], defaulted: Sequence[str], device: torch.device) -> Self:
        base_row, variant_row = ({name: row for row, name in enumerate(names)} for names in (base, variant))
        dead = set(defaulted)
        if unknown := dead - base_row.keys() - variant_row.keys():
            raise ValueError(f"only a counterparty can default, not {', '.join(sorted(unknown))}")
        shared = [name for name in base if name in variant_row and name not in dead]
        same = [base_row[name] for name in base if name not in variant_row and name not in dead]
        removed = [name for name in base if name in dead]
        added = [name for name in variant if name not in base_row and name not in dead]
        old = [base_row[name] for name in shared + removed]
        new = [variant_row[name] for name in shared + added]

        def indices(rows: list[int]) -> Tensor:
            return torch.tensor(rows, dtype=torch.int64, device=device)

        return cls(indices(same), indices(old), indices(new), len(shared))


def _check_comparable(base: FundingCapitalSettings, variant: FundingCapitalSettings) -> None:
    """Refuse a change that would alter the models' features or names. Rates, levels and horizons may differ."""
    fixed = ("netting", "jump_to_default", "scenarios", "picard_sweeps")
    changed = [name for name in fixed if getattr(base, name) != getattr(variant, name)]
    if changed or bool(base.bank_loss) != bool(variant.bank_loss):
        raise ValueError(f"a variant cannot change {', '.join(changed) or 'the source of the funding spread'}")


def sweep_both(
    times: Floats, models: Regressions, base: Side, variant: Side, defaulted: Sequence[str], group: Group
) -> Iterator[tuple[Portfolio, Portfolio]]:
    """Yield the base's portfolio and the variant's at each date, backward and in float64.

    `variant` holds the counterparties that are new or have changed. Those `defaulted` are absent from it at all dates.
    """
    _check_comparable(base.funding_capital, variant.funding_capital)
    funding_capital = base.funding_capital
    differences = PortfolioDifferences(base.funding_capital, group)
    pairs = [
        (
            PortfolioSweep(times, models, funding_capital, number),
            PortfolioSweep(times, differences, variant.funding_capital, number),
        )
        for number in funding_capital.sweeps
    ]
    before = after = None
    for (now, book), (new_now, new_book) in _books(times, models, base, variant, defaulted, group):
        for number, (replayed, relearned) in enumerate(pairs, 1):
            before = replayed.step(now, book)
            if before.labels is not None:
                differences.start_from(before, new_book, replayed.stored(number, now, new_book))
            after = relearned.step(new_now, new_book)
        assert before is not None and after is not None
        yield before, after


def _books(
    times: Floats, models: Regressions, base: Side, variant: Side, defaulted: Sequence[str], group: Group
) -> Iterator[list[tuple[Snapshot, SurvivorBook]]]:
    """Yield the base's snapshot and book, and the variant's, at each date.

    The counterparties fall into the three sets of `_Rows`, and the sequences below are in that order: same, old, new.
    The base is the first two sets, and the variant is the first and the last.
    """
    funding_capital = base.funding_capital
    sweep = Sweep(times, models)
    drawn = base.draw()
    rows = _Rows.of(base.counterparties, variant.counterparties, defaulted, drawn.members.device)
    defaults = [drawn.of_names(rows.same), drawn.of_names(rows.old)]
    del drawn
    defaults.append(variant.draw().of_names(rows.new))
    named = named_slots(len(base.counterparties), rows.same)
    new_slots = torch.nn.functional.pad(named[:, rows.old[: rows.shared]], (0, len(rows.new) - rows.shared))
    slots = named[:, rows.same], named[:, rows.old], new_slots

    later: Sequence[Names | None] = (None, None, None)
    for now, new_now in zip(base.snapshots, variant.snapshots, strict=True):
        stored = sweep.names(now, None)
        snapshot = new_now.of_names(rows.new)
        same = stored.of_names(rows.same)
        old = stored.of_names(rows.old)
        if later[1] is None or later[2] is None:
            new = sweep.names(snapshot, None)
        else:
            mva = None if now.posted is None else mva_label(old.snapshot, later[1])
            old = old._replace(cva_label=cva_label(old.snapshot, later[1]), mva_label=mva)
            new = _changed_names(models, rows, old, snapshot, later[2], group)
        same_sums, old_sums, new_sums = (
            SurvivorSums.of(names, then, draws, funding_capital, slot)
            for names, then, draws, slot in zip((same, old, new), later, defaults, slots, strict=True)
        )
        later = same, old, new
        yield [
            (_in_float64(now), SurvivorBook.of(now, same_sums.joined(old_sums), funding_capital)),
            (_in_float64(new_now), SurvivorBook.of(new_now, same_sums.joined(new_sums), funding_capital)),
        ]


def _changed_names(models: Regressions, rows: _Rows, old: Names, now: Snapshot, later: Names, group: Group) -> Names:
    """Learn the CVA and MVA of the variant's new and changed counterparties, as changes from the base's."""

    def model(name: str) -> Model:
        return models.stored(Model, name, now.date, now.value.device).of_heads(rows.old[: rows.shared])

    label = cva_label(now, later)
    names = Names(now, changed_mean("cva", model("cva"), old, now, label, group), label)
    if now.posted is None:
        return names
    label = mva_label(now, later)
    base_model = None
    if old.mva is not None and old.mva_label is not None:
        old = Names(old.snapshot.for_margin(), old.mva, old.mva_label)
        base_model = model("mva")
    return names._replace(mva=changed_mean("mva", base_model, old, now.for_margin(), label, group), mva_label=label)


def _in_float64(now: Snapshot) -> Snapshot:
    """Convert what the portfolio's equations read to float64: the discount factor and the bank's hazard."""
    return replace(now, discount=now.discount.double(), driver_hazard=now.driver_hazard[-1:].double())
