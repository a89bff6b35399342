"""Checks that the names in the job's market fit together, and flags an FX spot that looks inverted."""

from collections.abc import Iterator

from xva_cluster._xva.dates.conventions import index_conventions, index_key

from ...findings import Flag, flag
from ..problems import JobProblems, suggestion
from ..schema.job import Job


def check_names(job: Job, problems: JobProblems) -> None:
    _check_currencies(job, problems)
    _check_credit_names(job, problems)
    _check_indices(job, problems)


def _check_currencies(job: Job, problems: JobProblems) -> None:
    """Check that every currency that the market mentions has a rate model and, but for the base, an FX rate."""
    market = job.market
    base = job.base_currency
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
    """Check that the bank, the netting sets' counterparties and the common shocks' members are firms with credit."""
    market = job.market
    names = {("netting_sets", name, "counterparty"): spec.counterparty for name, spec in job.netting_sets.items()}
    members = [
        (("market", "credit", shock, "members"), member)
        for shock, spec in market.credit.items()
        for member in spec.members
    ]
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
    """Check that no index is given twice under different spellings, or in another currency than its standard one."""
    first_spellings: dict[str, str] = {}
    for name, spec in job.market.indices.items():
        if (first := first_spellings.setdefault(index_key(name), name)) != name:
            problems.add(["market", "indices", name], f"is the same index as {first}; keep one")
        if (standard := index_conventions(name)) and standard.currency != spec.currency:
            problems.add(["market", "indices", name, "currency"], f"{standard.name} is in {standard.currency}")


# Wide bounds on how many units of each currency a US dollar has bought since 2005.
_PER_DOLLAR = {
    "USD": (1, 1),
    "EUR": (0.6, 1.1),
    "GBP": (0.45, 1),
    "CHF": (0.65, 1.35),
    "CAD": (0.9, 1.6),
    "AUD": (0.9, 1.85),
    "NZD": (1.1, 2.1),
    "SGD": (1.15, 1.75),
    "JPY": (70, 220),
    "CNY": (5.8, 8.5),
    "CNH": (5.8, 8.5),
    "HKD": (7.5, 8),
    "SEK": (5.5, 13),
    "NOK": (4.8, 13),
    "DKK": (4.5, 8.3),
    "PLN": (2, 5.3),
    "CZK": (14, 28),
    "HUF": (140, 480),
    "ZAR": (5.5, 25),
    "MXN": (9.5, 28),
    "BRL": (1.5, 7.5),
    "INR": (38, 120),
    "KRW": (880, 1800),
    "TRY": (1.1, 100),
}
_LEEWAY = 1.1  # the factor by which a pair's range is widened at each end


def spot_flags(job: Job) -> Iterator[Flag]:
    """Yield a flag for each FX spot that lies outside its historical range while its reciprocal lies inside."""
    base = job.base_currency
    for currency, spec in job.market.fx.items():
        if currency.upper() not in _PER_DOLLAR or base.upper() not in _PER_DOLLAR:
            continue
        fewest, most = _PER_DOLLAR[currency.upper()]
        fewest_of_base, most_of_base = _PER_DOLLAR[base.upper()]
        lowest = fewest_of_base / most / _LEEWAY
        highest = most_of_base / fewest * _LEEWAY
        if not lowest <= spec.spot <= highest and lowest <= 1 / spec.spot <= highest:
            message = (
                f"market.fx.{currency}.spot is {spec.spot:g}, which looks inverted: it is the price of one {currency} "
                f"in {base}, so {1 / spec.spot:.6g} may be meant."
            )
            yield flag("market", "npv", spec.spot, highest if spec.spot > highest else lowest, message)
