"""Sets aside the market's bad curves, so that one which no trade uses does not stop a job."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from xva_cluster._xva.dates.index_names import family_and_tenor

from ...errors import InputError
from ...inputs.table import Table
from ..problems import Keys

_CURVES = ("zero_rates", "swap_rates", "hazard_rates", "cds_spreads")
_FACTORS = {"rates": ("rates", "rates2", "fx"), "credit": ("credit",), "indices": ()}


class BadCurve(NamedTuple):
    """This is a market entry whose curve is invalid or cannot be fitted, with the problem to raise if it is used."""

    section: str  # of the market
    name: str
    currency: str | None  # of an index
    problem: str


def bad_curves(data: Mapping[str, Any], problems: Sequence[tuple[Keys, str]]) -> list[BadCurve]:
    """Return the problems as curves to set aside, if each lies in a curve that nothing else in the job needs."""
    if not all(
        len(keys) > 3 and keys[0] == "market" and keys[1] in _FACTORS and keys[3] in _CURVES for keys, _ in problems
    ):
        return []
    curves = []
    for keys, problem in problems:
        section = str(keys[1])
        name = str(keys[2])
        entry = data["market"][section][name]
        if entry.get("members") or name in _needed(data):
            return []
        curves.append(BadCurve(section, name, entry.get("currency"), problem))
    return curves


def without(data: Mapping[str, Any], curves: Sequence[BadCurve]) -> dict[str, Any]:
    """Return the job's data without these curves, their correlations, and a currency's spot and indices."""
    market = copy.deepcopy(data["market"])
    for section, name, *_ in curves:
        market[section].pop(name, None)
        if section == "rates":
            (market.get("fx") or {}).pop(name, None)
            indices = (market.get("indices") or {}).items()
            market["indices"] = {index: entry for index, entry in indices if entry.get("currency") != name}
        factors = [f"{kind}.{name}" for kind in _FACTORS[section]]
        correlations = market.get("correlations") or []
        market["correlations"] = [pair for pair in correlations if not any(factor in pair for factor in factors)]
    return {**data, "market": market}


def require_unused(curves: Sequence[BadCurve], tables: Sequence[Table]) -> None:
    """Raise the problem of each curve that was set aside and that a trade in these tables may use."""
    if problems := [curve.problem for curve in curves if any(_uses(table, curve) for table in tables)]:
        raise InputError(*problems)


def _needed(data: Mapping[str, Any]) -> list[Any]:
    """Return the currencies and credit names that the job's other keys refer to."""
    market = data["market"]
    names = [data.get("base_currency"), data.get("bank")]
    for section, key in (("equities", "currency"), ("credit", "cds_currency"), ("credit", "members")):
        for entry in (market.get(section) or {}).values():
            value = entry.get(key)
            names += value if isinstance(value, list) else [value]
    sets = data.get("netting_sets") or {}
    return names + [entry.get("counterparty") for entry in sets.values() if entry]


def _uses(table: Table, curve: BadCurve) -> bool:
    """Return whether a trade in the table may use the curve, judged by the names in its cells."""

    def words(ending: str) -> list[str]:
        columns = [table.text(column) for column in table.columns if column.endswith(ending)]
        return [word for cells in columns for word in cells.unique().drop_nulls()]

    if curve.section == "credit":
        return curve.name in words("counterparty")
    currencies = {word.upper() for word in words("currency")}
    if curve.section == "rates":
        return curve.name.upper() in currencies
    # A leg that names no index, or no tenor, may mean this one.
    family, tenor = family_and_tenor(curve.name)
    named = [family_and_tenor(word) for word in words("index")]
    is_named = any((other in family or family in other) and period in (tenor, "") for other, period in named)
    return is_named or (not named and str(curve.currency).upper() in currencies)
