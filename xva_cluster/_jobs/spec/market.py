"""Builds the market from the job, checking that its parts fit together."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np

from xva_cluster._jobs.spec.market_schema import (
    CirSpec,
    G2ppSpec,
    HullWhiteSpec,
    QuoteConventionsSpec,
    RateCurveSpec,
    VasicekSpec,
    tenor_of,
)
from xva_cluster._jobs.spec.problems import JobProblems, suggestion
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._jobs.spec.times import pillars, years
from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.market.bootstrap import CdsFitter, Quote, SwapConventions, curve_from_swaps, usual_conventions
from xva_cluster._xva.market.credit import Cir, Credit
from xva_cluster._xva.market.curves import Curve, StepCurve
from xva_cluster._xva.market.local_volatility import LocalVolatility
from xva_cluster._xva.market.market import Equity, Fx, Market, Projection
from xva_cluster._xva.market.rates import G2pp, GaussianRates, HullWhite, vasicek
from xva_cluster._xva.trades.clock import Clock
from xva_cluster._xva.trades.conventions import index_conventions, index_key

_LEAST_TYPICAL_VOLATILITY = 0.1  # the Brownian motion under a local volatility is read off a path with this one


def build_market(job: Job, clock: Clock, problems: JobProblems) -> Market:
    _check_names(job, problems)
    _check_indices(job, problems)
    rates = _rates(job, clock, problems)
    market = Market(
        job.base_currency,
        rates,
        {currency: Fx(spec.spot, spec.volatility) for currency, spec in job.market.fx.items()},
        _credit(job, rates, clock, problems),
        _correlations(job, problems),
        _equities(job, clock, problems),
        _projections(job, rates, clock, problems),
    )
    with problems.at("market"):
        market.check_correlations()
    return market


def rebuild_market(job: Job, before: Job, market: Market, clock: Clock, problems: JobProblems) -> Market:
    """The market of a job that differs from `before` only in numbers. What they do not affect is not fitted again."""
    new, old = job.market, before.market

    def only(section: str, names: Iterable[str]) -> Job:
        entries = getattr(new, section)
        return job.model_copy(update={"market": new.model_copy(update={section: {n: entries[n] for n in names}})})

    def curve_terms(spec: HullWhiteSpec | G2ppSpec | VasicekSpec) -> object:
        return spec if isinstance(spec, VasicekSpec) else (spec.zero_rates, spec.swap_rates)

    moved = [currency for currency, spec in new.rates.items() if curve_terms(spec) != curve_terms(old.rates[currency])]
    rates = {
        currency: _rate_model(spec, market.rates[currency].curve) for currency, spec in new.rates.items()
    } | _rates(only("rates", moved), clock, problems)
    indices = [
        name
        for name, spec in new.indices.items()
        if spec is not old.indices[name] or (spec.swap_rates and spec.currency in moved)
    ]
    names = [
        name
        for name, spec in new.credit.items()
        if spec is not old.credit[name] or (spec.cds_spreads and (spec.cds_currency or job.base_currency) in moved)
    ]
    shares = [name for name, spec in new.equities.items() if spec is not old.equities[name]]
    is_correlated_alike = new.correlations == old.correlations
    rebuilt = Market(
        job.base_currency,
        rates,
        {currency: Fx(spec.spot, spec.volatility) for currency, spec in new.fx.items()},
        {**market.credit, **_credit(only("credit", names), rates, clock, problems)},
        market.correlations if is_correlated_alike else _correlations(job, problems),
        {**market.equities, **_equities(only("equities", shares), clock, problems)},
        {**market.projections, **_projections(only("indices", indices), rates, clock, problems)},
    )
    if not is_correlated_alike or any(own.correlation != market.rates[name].correlation for name, own in rates.items()):
        with problems.at("market"):
            rebuilt.check_correlations()
    return rebuilt


def _rates(job: Job, clock: Clock, problems: JobProblems) -> dict[str, GaussianRates]:
    rates: dict[str, GaussianRates] = {}
    for currency, spec in job.market.rates.items():
        if isinstance(spec, VasicekSpec):
            rates[currency] = vasicek(spec.r0, spec.mean_reversion, spec.long_run, spec.volatility)
            continue
        with problems.at("market", "rates", currency, _source(spec)):
            rates[currency] = _rate_model(spec, _rate_curve(spec, clock, currency))
    return rates


def _rate_model(spec: HullWhiteSpec | G2ppSpec | VasicekSpec, curve: Curve) -> GaussianRates:
    if isinstance(spec, G2ppSpec):
        factors = spec.mean_reversion_1, spec.volatility_1, spec.mean_reversion_2, spec.volatility_2
        return G2pp(curve, *factors, spec.correlation)
    return HullWhite(curve, spec.mean_reversion, spec.volatility)


def _equities(job: Job, clock: Clock, problems: JobProblems) -> dict[str, Equity]:
    equities = {}
    for name, spec in job.market.equities.items():
        volatility, local = spec.volatility or 0.0, None
        with problems.at("market", "equities", name, "local_volatility", "times"):
            if grid := spec.local_volatility:
                times = np.array([years(text, clock) for text in grid.times])
                if times[0] < 0 or (np.diff(times) <= 0).any():
                    raise ValueError("must rise, from today or later")
                local = LocalVolatility(times, np.log(grid.prices), np.array(grid.volatilities))
                volatility = max(local.typical(spec.spot), _LEAST_TYPICAL_VOLATILITY)
        equities[name] = Equity(spec.currency, spec.spot, volatility, spec.dividend_yield, local)
    return equities


def _projections(
    job: Job, rates: dict[str, GaussianRates], clock: Clock, problems: JobProblems
) -> dict[str, Projection]:
    projections = {}
    for name, spec in job.market.indices.items():
        if spec.currency in rates:  # or else the cause is already recorded
            with problems.at("market", "indices", name, _source(spec)):
                curve = _rate_curve(spec, clock, spec.currency, name, rates[spec.currency].curve)
                projections[name] = Projection(spec.currency, curve)
    return projections


def _credit(job: Job, rates: dict[str, GaussianRates], clock: Clock, problems: JobProblems) -> dict[str, Credit]:
    credit = {}
    fitters: dict[str, CdsFitter] = {}

    @cache  # thousands of names share a few sets of pillars
    def in_order(texts: tuple[str, ...]) -> tuple[Floats, list[str]]:
        times, positions = pillars({text: position for position, text in enumerate(texts)}, clock)
        return times, [texts[position] for position in positions]

    for name, spec in job.market.credit.items():
        recovery, curve = spec.recovery or 0.0, None
        if spec.hazard_rates:
            with problems.at("market", "credit", name, "hazard_rates"):
                times, texts = in_order(tuple(spec.hazard_rates))
                curve = StepCurve(times, np.array([spec.hazard_rates[text] for text in texts]))
        elif spec.cds_spreads and (currency := spec.cds_currency or job.base_currency) in rates:
            with problems.at("market", "credit", name, "cds_spreads"):
                if currency not in fitters:
                    fitters[currency] = CdsFitter(_as_of(clock, "hazard_rates"), rates[currency].curve)
                curve = fitters[currency].curve(_quotes(spec.cds_spreads), recovery)
        if isinstance(spec, CirSpec):
            process = Cir(spec.intensity, spec.mean_reversion, spec.long_run, spec.volatility, curve)
            credit[name] = Credit(process, recovery, tuple(spec.members))
        elif curve:  # or else the cause is already recorded
            credit[name] = Credit(curve, recovery, tuple(spec.members))
    return credit


def _source(spec: RateCurveSpec) -> str:
    return "zero_rates" if spec.zero_rates else "swap_rates"


def _rate_curve(
    spec: RateCurveSpec, clock: Clock, currency: str, index: str | None = None, discount: Curve | None = None
) -> StepCurve:
    if spec.zero_rates:
        return StepCurve.from_zero_rates(*pillars(spec.zero_rates, clock))
    terms = swap_conventions(spec.quote_conventions or QuoteConventionsSpec(), currency, index)
    return curve_from_swaps(_as_of(clock, "zero_rates"), _quotes(spec.swap_rates or {}), terms, discount)


def swap_conventions(spec: QuoteConventionsSpec, currency: str, index: str | None) -> SwapConventions:
    given = spec.model_dump(exclude_none=True)
    for leg in ("fixed", "float"):
        if frequency := given.pop(f"{leg}_frequency", None):
            given[f"{leg}_months"] = tenor_of(frequency).months
    terms = replace(usual_conventions(currency, index), **given)
    if index and not terms.float_months and not ((standard := index_conventions(index)) and standard.overnight):
        raise ValueError("the swaps on this index are not known; set quote_conventions.float_frequency")
    return terms


def _quotes(rates: dict[str, float]) -> list[Quote]:
    return [Quote(pillar, *tenor_of(pillar), rate) for pillar, rate in rates.items()]


def _as_of(clock: Clock, alternative: str) -> date:
    if clock.as_of is None:
        raise ValueError(f"quotes follow the calendar, so they need the job's `as_of`; set it, or give `{alternative}`")
    return clock.as_of


def _check_indices(job: Job, problems: JobProblems) -> None:
    first_spellings: dict[str, str] = {}
    for name, spec in job.market.indices.items():
        if (first := first_spellings.setdefault(index_key(name), name)) != name:
            problems.add(["market", "indices", name], f"is the same index as {first}; keep one")
        if (standard := index_conventions(name)) and standard.currency != spec.currency:
            problems.add(["market", "indices", name, "currency"], f"{standard.name} is in {standard.currency}")


def _check_names(job: Job, problems: JobProblems) -> None:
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


def market_factors(job: Job) -> list[str]:
    """The names of all the Brownian motions but credit's."""
    market = job.market
    second = [currency for currency, spec in market.rates.items() if isinstance(spec, G2ppSpec)]
    names = {"rates": market.rates, "rates2": second, "fx": market.fx, "equity": market.equities}
    return [f"{kind}.{name}" for kind, own in names.items() for name in own]


def _correlations(job: Job, problems: JobProblems) -> dict[frozenset[str], float]:
    market = job.market
    factors = set(market_factors(job))
    factors |= {f"credit.{name}" for name, spec in market.credit.items() if isinstance(spec, CirSpec)}
    correlations: dict[frozenset[str], float] = {}
    for position, (first, second, rho) in enumerate(market.correlations):
        keys, pair = ("market", "correlations", position), frozenset((first, second))
        for factor in sorted(pair - factors):
            if factor.startswith("credit.") and factor.removeprefix("credit.") in market.credit:
                problems.add(keys, f"{factor} is a fixed curve, so it cannot be correlated; give it `model: cir`")
            else:
                problems.add(keys, f"unknown factor {factor!r}; {suggestion(factor, sorted(factors))}")
        if first == second:
            if rho != 1:
                problems.add(keys, f"{first} has correlation 1 with itself; remove this entry")
        elif (name := first.partition(".")[2]) in market.rates and pair == {f"rates.{name}", f"rates2.{name}"}:
            problems.add(keys, f"the correlation of a currency's own factors is market.rates.{name}.correlation")
        elif correlations.setdefault(pair, rho) != rho:
            problems.add(
                keys, f"{first} and {second} already have correlation {correlations[pair]:g}; remove one entry"
            )
    return correlations
