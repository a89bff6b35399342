"""What a user may not expect of a scenario's shocks."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from xva_cluster._jobs.spec.market_entry import CURVE, RECOVERY, SPREAD, Kind
from xva_cluster._jobs.spec.market_keys import Key, kind_of
from xva_cluster._jobs.spec.market_patterns import KIND_WORDS
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._jobs.spec.shocks import Shock

_MOST_NAMED = 5


def missed_notes(shocks: Sequence[Shock]) -> Iterator[str]:
    """The names that a wildcard fits but cannot move, unless another shock moves them in their own terms."""
    for shock in shocks:
        section, word = shock.selection.section, shock.selection.word
        if not shock.selection.lacking or word == "recovery":  # only common shocks have none
            continue
        kinds = KIND_WORDS.get(section, {})
        kind = kinds.get(word, word)
        keys = (key for other in shocks for key in other.selection.values)
        covered = {key.name for key in keys if key.section == section and kinds.get(key.field) == kind}
        by_cause = defaultdict(list)
        for name, part in shock.selection.lacking.items():
            if part != word or name not in covered:
                by_cause[part].append(name)
        for part, names in by_cause.items():
            advice = f"; `{kind}` moves any model" if kind != word and part == word else ""
            yield f"{shock.pattern} leaves out {some_of(names)} (no {part}){advice}"


def side_effect_notes(job: Job, shocks: Sequence[Shock], changed: Collection[Key]) -> Iterator[str]:
    market = job.market

    def moved(section: str, kind: Kind) -> list[Key]:
        return [key for key in changed if key.section == section and kind_of(job, key) == kind]

    discounts, projections = ({key.name for key in moved(section, CURVE)} for section in ("rates", "indices"))
    if left := [
        name for name, spec in market.indices.items() if spec.currency in discounts and name not in projections
    ]:
        yield (
            f"discount curves move but the projection curves {some_of(left)} do not, so the basis changes; "
            "market.rates.*.curve moves both"
        )
    dynamics = (key for key in changed if key.section == "rates" and kind_of(job, key) != CURVE)
    if own := sorted({key.name for key in dynamics if key.field in market.rates[key.name].curve_inputs}):
        model = market.rates[own[0]].model
        yield f"today's curve of {some_of(own)} moves too, as {model} derives it from volatility and mean reversion"
    if quoted := sorted(key.name for key in moved("credit", RECOVERY) if market.credit[key.name].cds_spreads):
        yield (
            f"the hazard rates of {some_of(quoted)} are fitted again to their CDS spreads at the new recovery, "
            "which offsets most of its effect on CVA"
        )
    spreads = moved("credit", SPREAD)
    if idle := [key for key in spreads if key.field not in market.credit[key.name].fields_named(SPREAD.word)]:
        names, fields = sorted({key.name for key in idle}), sorted({f"`{key.field}`" for key in idle})
        yield f"survival of {some_of(names)} follows a curve, whatever {' and '.join(fields)}; `spread` moves it"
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
