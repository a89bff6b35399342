"""Builds the collateral agreements, from the job and from ORE's netting file."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

from pydantic import ValidationError

from xva_cluster._xva.dates.clock import DAYS_A_YEAR
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.trades.book import Parties
from xva_cluster._xva.trades.csa import Csa, InitialMargin

from ..errors import InputError
from ..findings import Flag, flag
from .problems import MOST_PROBLEMS, JobProblems, some_of, suggestion, too_many
from .schema.job import Job
from .schema.netting_sets import CsaSpec, InitialMarginSpec


def build_csas(
    job: Job,
    netting_file: Path | None,
    market: Market,
    parties: Parties,
    elsewhere: Collection[str],
    problems: JobProblems,
) -> tuple[dict[int, Csa], list[str], list[Flag]]:
    """Return the CSAs by the position of their netting set, with notes and flags.

    A CSA in the job replaces the netting file's. It only amends it if it says `amend`, or gives nothing but
    `initial_margin`. `elsewhere` names the netting sets whose trades are in another part of the book.
    """
    specs, notes = _from_ore(netting_file, market, parties) if netting_file else ({}, [])
    position = {name: k for k, name in enumerate(parties.netting_sets)}
    dropped = {}
    for name, spec in job.netting_sets.items():
        # A CSA may wait for a counterparty's first trade. Under the name of one that has trades, it is misplaced.
        party = spec.counterparty or name
        has_trades = name in position or name in elsewhere
        if spec.csa and not has_trades and (party not in job.market.credit or name in parties.counterparties):
            problems.add(["netting_sets", name], f"has a CSA and no trades; {suggestion(name, position)}")
        if not spec.csa:
            continue
        given = {key: getattr(spec.csa, key) for key in spec.csa.model_fields_set}
        if name in specs and (spec.csa.amend or given.keys() == {"initial_margin"}):
            specs[name] = specs[name].model_copy(update=given)
            continue
        if spec.csa.amend and name in position:
            problems.add(["netting_sets", name, "csa", "amend"], "the `netting_file` gives this set no CSA to amend")
        if name in specs and (lost := specs[name].model_dump(exclude_defaults=True, exclude=set(given))):
            dropped[name] = lost
        specs[name] = spec.csa
    if empty := [name for name in job.netting_sets if name not in position]:
        notes.append(f"Netting sets with no trades: {', '.join(empty)}.")
    csas = {position[name]: _csa(spec) for name, spec in specs.items() if name in position}
    flags = [_dropped_flag(dropped)] if dropped else []
    return csas, notes, flags


def _dropped_flag(dropped: Mapping[str, Mapping[str, object]]) -> Flag:
    """Flag the netting file's terms, given by netting set, that are lost because the job replaces their CSA."""
    name, terms = next(iter(dropped.items()))
    listed = ", ".join(
        f"{key} {value:,.0f}" if isinstance(value, float) else f"{key} {value}" for key, value in terms.items()
    )
    message = (
        f"The job's `csa` replaces the netting file's for {some_of(dropped)}, and so drops terms of it: for {name}, "
        f"{listed}. To change only the keys that the job gives, add `amend: true` to its `csa`."
    )
    return flag("csa", "cva", len(dropped), 0, message) | {"netting_sets": list(dropped)}


def _csa(spec: CsaSpec) -> Csa:
    return Csa(
        threshold_receive=math.inf if spec.direction == "pay_only" else spec.threshold_receive,
        threshold_pay=math.inf if spec.direction == "receive_only" else spec.threshold_pay,
        mta_receive=spec.mta_receive,
        mta_pay=spec.mta_pay,
        independent_amount=spec.independent_amount,
        margin_period=spec.mpor_days / DAYS_A_YEAR,
        flows_unpaid=spec.mpor_flows == "unpaid",
        initial_margin=_initial_margin(spec.initial_margin) if spec.initial_margin else None,
    )


def _initial_margin(spec: InitialMarginSpec) -> InitialMargin:
    levels = (spec.received_level, spec.posted_level)
    today = (spec.received_today, spec.posted_today)
    exchanged = (spec.direction != "pay_only", spec.direction != "receive_only")
    return InitialMargin(spec.method, levels, spec.threshold, exchanged, today)


def _from_ore(path: Path, market: Market, parties: Parties) -> tuple[dict[str, CsaSpec], list[str]]:
    """Return the CSAs that ORE's netting file gives the book's netting sets, by name, and the reader's notes."""
    from ..inputs.ore.netting import NOT_NETTED, read_ore_netting

    ore_netting = read_ore_netting(path)
    specs = {}
    problems: list[str] = []
    for name in (name for name in parties.netting_sets if not name.endswith(NOT_NETTED)):
        if len(problems) >= MOST_PROBLEMS:
            raise too_many(path, problems)
        place = f"{path.name}, netting set {name!r}"
        if name not in ore_netting.sets:
            problems.append(f"{place}: has trades but is not in the file; {suggestion(name, ore_netting.sets)}")
        elif (terms := ore_netting.sets[name]) is not None:
            if (currency := ore_netting.currencies.get(name, market.base_currency)) != market.base_currency:
                problems.append(
                    f"{place}: its CSA is in {currency}, and only the base currency is supported; "
                    "give its terms in base currency under the job's netting_sets, and leave the file out"
                )
            try:
                specs[name] = CsaSpec.model_validate(terms)
            except ValidationError as error:
                problems += [f"{place}, {detail['loc'][0]}: {detail['msg']}" for detail in error.errors()]
    if problems:
        raise InputError(*problems)
    return specs, list(ore_netting.notes)
