"""What a user may not expect of a scenario's shocks."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from xva_cluster._jobs.spec.market_keys import CURVE, GROUPS, Key
from xva_cluster._jobs.spec.market_schema import VasicekSpec
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._jobs.spec.shocks import Shock

_MOST_NAMED = 5


def missed_notes(shocks: Sequence[Shock]) -> Iterator[str]:
    """The names that a wildcard fits but cannot move, unless another shock moves them in their own terms."""
    for shock in shocks:
        section, word = shock.selection.section, shock.selection.word
        if not shock.selection.lacking or word == "recovery":  # only common shocks have none
            continue
        related = next((group for group in GROUPS.get(section, {}).values() if word in group), ())
        keys = (key for other in shocks for key in other.selection.values)
        covered = {key.name for key in keys if key.section == section and key.field in related}
        by_cause = defaultdict(list)
        for name, part in shock.selection.lacking.items():
            if part != word or name not in covered:
                by_cause[part].append(name)
        for part, names in by_cause.items():
            group = next((name for name, own in GROUPS.get(section, {}).items() if own is related), word)
            advice = f"; `{group}` moves any model" if group != word and part == word else ""
            yield f"{shock.pattern} leaves out {some_of(names)} (no {part}){advice}"


def side_effect_notes(job: Job, shocks: Sequence[Shock], changed: Collection[Key]) -> Iterator[str]:
    market = job.market

    def names(section: str, *fields: str) -> set[str]:
        return {key.name for key in changed if key.section == section and key.field in fields}

    discounts, projections = names("rates", *CURVE), names("indices", *CURVE)
    if left := [
        name for name, spec in market.indices.items() if spec.currency in discounts and name not in projections
    ]:
        yield (
            f"discount curves move but the projection curves {some_of(left)} do not, so the basis changes; "
            "market.rates.*.curve moves both"
        )
    reshaped = names("rates", "volatility", "mean_reversion")
    if own := sorted(name for name in reshaped if isinstance(market.rates[name], VasicekSpec)):
        yield f"today's curve of {some_of(own)} moves too, as vasicek derives it from volatility and mean reversion"
    if quoted := sorted(name for name in names("credit", "recovery") if market.credit[name].cds_spreads):
        yield (
            f"the hazard rates of {some_of(quoted)} are fitted again to their CDS spreads at the new recovery, "
            "which offsets most of its effect on CVA"
        )
    if fitted := sorted(name for name in names("credit", "intensity", "long_run") if market.credit[name].has_curve):
        yield f"survival of {some_of(fitted)} follows a curve, whatever `intensity` and `long_run`; `spread` moves it"
    for shock in shocks:
        if shock.selection.word == "spread" and shock.kind == "scale":
            scaled = {key.name for key in shock.selection.values}
            common = [n for n, spec in market.credit.items() if n not in scaled and scaled.intersection(spec.members)]
            if common:
                yield f"{shock.pattern} leaves out the part of the spread that comes from {some_of(common)}"
        if shock.by_time is not None:
            quotes = [key.name for key in shock.selection.values if key.field == "swap_rates"]
            if single := [name for name in quotes if quotes.count(name) == 1]:
                yield f"a curve with one quote cannot bend, so {some_of(single)} moves in parallel by its shift"


def some_of(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - _MOST_NAMED:,} more" if len(listed) > _MOST_NAMED else ""
    return ", ".join(listed[:_MOST_NAMED]) + more
