"""Builds the market from the job, checking that its parts fit together."""

from jobs.spec.market_schema import CirSpec, HazardCurveSpec, HullWhiteSpec, VasicekSpec
from jobs.spec.problems import JobProblems, suggestion
from jobs.spec.schema import Job
from jobs.spec.times import pillars
from xva.market.credit import Cir, Credit
from xva.market.curves import StepCurve
from xva.market.market import Equity, Fx, Market, Projection
from xva.market.rates import HullWhite, vasicek
from xva.trades.clock import Clock


def build_market(job: Job, clock: Clock, problems: JobProblems) -> Market:
    _check_names(job, problems)
    rates, credit = {}, {}
    for currency, rate_spec in job.market.rates.items():
        with problems.at("market", "rates", currency, "zero_rates"):
            rates[currency] = _rates(rate_spec, clock)
    for name, credit_spec in job.market.credit.items():
        with problems.at("market", "credit", name, "hazard_rates"):
            credit[name] = Credit(
                _intensity(credit_spec, clock), credit_spec.recovery or 0.0, tuple(credit_spec.members)
            )
    fx = {currency: Fx(spec.spot, spec.volatility) for currency, spec in job.market.fx.items()}
    projections = {}
    for name, index in job.market.indices.items():
        with problems.at("market", "indices", name, "zero_rates"):
            projections[name] = Projection(index.currency, StepCurve.from_zero_rates(*pillars(index.zero_rates, clock)))
    equities = {name: Equity(**spec.model_dump()) for name, spec in job.market.equities.items()}
    market = Market(job.base_currency, rates, fx, credit, _correlations(job, problems), equities, projections)
    with problems.at("market"):
        market.check_correlations()
    return market


def _rates(spec: HullWhiteSpec | VasicekSpec, clock: Clock) -> HullWhite:
    if isinstance(spec, VasicekSpec):
        return vasicek(spec.r0, spec.mean_reversion, spec.long_run, spec.volatility)
    return HullWhite(StepCurve.from_zero_rates(*pillars(spec.zero_rates, clock)), spec.mean_reversion, spec.volatility)


def _intensity(spec: HazardCurveSpec | CirSpec, clock: Clock) -> StepCurve | Cir:
    if isinstance(spec, CirSpec):
        return Cir(spec.intensity, spec.mean_reversion, spec.long_run, spec.volatility)
    return StepCurve(*pillars(spec.hazard_rates, clock))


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
    for block in ("indices", "equities"):
        for name, spec in getattr(market, block).items():
            if spec.currency not in market.rates:
                hint = suggestion(spec.currency, market.rates)
                problems.add(
                    ["market", block, name, "currency"], f"{spec.currency!r} is not under market.rates; {hint}"
                )
    names = {("netting_sets", name, "counterparty"): spec.counterparty for name, spec in job.netting_sets.items()}
    members = [(("market", "credit", shock, "members"), n) for shock, own in market.credit.items() for n in own.members]
    for keys, name in [*names.items(), (("bank",), job.bank), *members]:
        if name is not None and name not in market.credit:
            problems.add(keys, f"{name!r} is not under market.credit; {suggestion(name, market.credit)}")
        elif name is not None and market.credit[name].members:
            problems.add(keys, f"{name!r} is a common shock; use the name of a firm")
        elif name is not None and name == job.bank and keys != ("bank",):
            problems.add(keys, f"{name!r} is the bank itself, whose survival is assumed; use another name")


def _correlations(job: Job, problems: JobProblems) -> dict[frozenset[str], float]:
    market = job.market
    factors = {f"rates.{currency}" for currency in market.rates} | {f"fx.{currency}" for currency in market.fx}
    factors |= {f"equity.{name}" for name in market.equities}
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
        elif correlations.setdefault(pair, rho) != rho:
            problems.add(
                keys, f"{first} and {second} already have correlation {correlations[pair]:g}; remove one entry"
            )
    return correlations
