"""Checks that the names in the job's market fit together."""

from xva_cluster._jobs.spec.problems import JobProblems, suggestion
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._xva.trades.conventions import index_conventions, index_key


def check_names(job: Job, problems: JobProblems) -> None:
    _check_currencies(job, problems)
    _check_credit_names(job, problems)
    _check_indices(job, problems)


def _check_currencies(job: Job, problems: JobProblems) -> None:
    market, base = job.market, job.base_currency
    if base not in market.rates:
        problems.add(["base_currency"], f"{base!r} is not under market.rates; {suggestion(base, market.rates)}")
    if base in market.fx:
        problems.add(["market", "fx", base], "the base currency has no FX rate; remove this entry")
    for currency in sorted(market.rates.keys() - market.fx.keys() - {base}):
        problems.add(["market", "rates", currency], f"has no FX rate; add market.fx.{currency}")
    for currency in sorted(market.fx.keys() - market.rates.keys()):
        problems.add(["market", "fx", currency], f"has no interest rate model; add market.rates.{currency}")
    currencies: dict[tuple[str, str, str], str | None] = {
        **{("indices", name, "currency"): spec.currency for name, spec in market.indices.items()},
        **{("equities", name, "currency"): spec.currency for name, spec in market.equities.items()},
        **{("credit", name, "cds_currency"): spec.cds_currency for name, spec in market.credit.items()},
    }
    for place, used in currencies.items():
        if used is not None and used not in market.rates:
            problems.add(["market", *place], f"{used!r} is not under market.rates; {suggestion(used, market.rates)}")


def _check_credit_names(job: Job, problems: JobProblems) -> None:
    market = job.market
    names = {("netting_sets", name, "counterparty"): spec.counterparty for name, spec in job.netting_sets.items()}
    members = [(("market", "credit", shock, "members"), n) for shock, own in market.credit.items() for n in own.members]
    for shock, member in members:
        if member in market.credit and market.credit[member].cds_spreads:
            problems.add(shock, f"the `cds_spreads` of {member!r} already price this shock; give it `hazard_rates`")
    for keys, name in [*names.items(), (("bank",), job.bank), *members]:
        if name is not None and name not in market.credit:
            problems.add(keys, f"{name!r} is not under market.credit; {suggestion(name, market.credit)}")
        elif name is not None and market.credit[name].members:
            problems.add(keys, f"{name!r} is a common shock; use the name of a firm")
        elif name is not None and name == job.bank and keys != ("bank",):
            problems.add(keys, f"{name!r} is the bank itself, whose survival is assumed; use another name")


def _check_indices(job: Job, problems: JobProblems) -> None:
    first_spellings: dict[str, str] = {}
    for name, spec in job.market.indices.items():
        if (first := first_spellings.setdefault(index_key(name), name)) != name:
            problems.add(["market", "indices", name], f"is the same index as {first}; keep one")
        if (standard := index_conventions(name)) and standard.currency != spec.currency:
            problems.add(["market", "indices", name, "currency"], f"{standard.name} is in {standard.currency}")
