"""Whom each trade is with, and in which netting set."""

import numpy as np
import polars as pl

from xva_cluster._jobs.inputs.table import Table
from xva_cluster._jobs.spec.problems import suggestion
from xva_cluster._jobs.spec.schema import Job

_MOST_SUGGESTIONS = 20


def read_owners(table: Table, job: Job) -> pl.DataFrame:
    """Each trade's counterparty and netting set. The job's `netting_sets` fill in whichever is left empty."""
    declared = {name: spec.counterparty for name, spec in job.netting_sets.items() if spec.counterparty}
    sets_of: dict[str, list[str]] = {}
    for name, party in declared.items():
        sets_of.setdefault(party, []).append(name)
    written_set = table.text("netting_set")
    declared_owner = written_set.replace_strict(declared, default=None, return_dtype=pl.String)
    counterparty = table.text("counterparty").fill_null(declared_owner).alias("counterparty")
    _check_counterparties(table, counterparty, job)

    several = [name for name, sets in sets_of.items() if len(sets) > 1]
    unplaced = written_set.is_null() & counterparty.is_in(several)
    table.complain(_true(unplaced), "netting_set", "is empty, but the job gives this counterparty several; name one")
    undeclared = written_set.is_not_null() & declared_owner.is_null() & counterparty.is_in(list(sets_of))
    table.complain(_true(undeclared), "netting_set", "is not among this counterparty's `netting_sets` in the job")
    only_set = counterparty.replace({name: sets[0] for name, sets in sets_of.items()})
    owners = pl.DataFrame([counterparty, written_set.fill_null(only_set).alias("netting_set")])
    owner = pl.col("netting_set").replace_strict(declared, default=pl.col("counterparty").first().over("netting_set"))
    shared = owners.select(owner != pl.col("counterparty")).to_series()
    table.complain(_true(shared), "netting_set", "belongs to another counterparty; a netting set has only one")
    return owners


def _check_counterparties(table: Table, counterparty: pl.Series, job: Job) -> None:
    if not {"counterparty", "netting_set"} & set(table.columns):
        return  # the header's problem says so
    table.complain(counterparty.is_null().to_numpy(), "counterparty", "is empty; name the counterparty")
    for name in counterparty.filter(~counterparty.is_in(list(job.market.credit))).unique().sort()[:_MOST_SUGGESTIONS]:
        hint = suggestion(name, job.market.credit)
        table.complain(_true(counterparty == name), "counterparty", f"unknown; add it under market.credit ({hint})")
    table.complain(_true(~counterparty.is_in(list(job.market.credit))), "counterparty", "unknown; add it to the market")
    shocks = [name for name, spec in job.market.credit.items() if spec.members]
    table.complain(_true(counterparty.is_in(shocks)), "counterparty", "is a common shock; name a firm")
    if job.bank:
        table.complain(_true(counterparty == job.bank), "counterparty", "is the bank itself; name the other party")


def _true(condition: pl.Series) -> np.ndarray:
    return condition.fill_null(False).to_numpy()
