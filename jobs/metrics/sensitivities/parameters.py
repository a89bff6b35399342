"""The market's numbers as parameters to differentiate in: which there are, and their bumped markets."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from xva_cluster._xva.errors import ModelError
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.risk.sensitivities.parameters import Bump, Parameter
from xva_cluster._xva.simulation.transition import check_steps

from ...config.load import LoadedJob
from ...config.market.build import rebuild_market
from ...config.market.keys import Key, RangeError, kind_of, numbers, with_values
from ...config.problems import JobProblems
from ...config.schema.market_entries import CURVE
from ...errors import InputError


def cva_keys(loaded: LoadedJob) -> list[Key]:
    """Return every number of the job that this book's CVA can depend on."""
    bank = None if loaded.job.first_to_default else loaded.job.bank
    return [key for key in keys_of_names(loaded, set(loaded.credit_drivers) - {bank}) if key.section != "funding"]


def parameters_of(loaded: LoadedJob, keys: Iterable[Key], share: float) -> list[Parameter]:
    """Return the parameters, each bumped by `share` of its size, both ways where the job could hold the result."""
    values = numbers(loaded.job)
    parameters = []
    for key in keys:
        value = values.get(key, 0.0)  # a correlation that is not listed
        size = share * max(abs(value), kind_of(loaded.job, key).least_size)
        up = _bump(loaded, key, value, size)
        down = _bump(loaded, key, value, -size)
        if isinstance(up, str) and isinstance(down, str):
            raise InputError(
                f"{loaded.document.where(['sensitivities'])}: {key} cannot move by {size:.3g} either way, as {up}. "
                "Use a smaller sensitivities.bump, or leave it out of sensitivities.parameters"
            )
        # A way that is not possible gets a bump of size 0, which makes the difference one-sided.
        up = Bump() if isinstance(up, str) else up
        down = Bump() if isinstance(down, str) else down
        parameters.append(Parameter(str(key), key.section, key.name, key.field, value, up, down))
    return parameters


def factor_parameters(market: Market, share: float) -> list[Parameter]:
    """Return a parameter for the starting value of each rate factor."""
    size = share * CURVE.least_size
    return [
        Parameter(name, "rates", name, "factor", 0.0, Bump(size, factor=name), Bump(-size, factor=name))
        for name in market.rate_factors
    ]


def keys_of_names(loaded: LoadedJob, names: set[str]) -> list[Key]:
    """Return every number of the job, except those that involve a credit name outside `names`."""

    def credit_names(key: Key) -> list[str]:
        if key.section == "correlations":
            return [factor.removeprefix("credit.") for factor in (key.name, key.field) if factor.startswith("credit.")]
        return [key.name] if key.section == "credit" else []

    return [key for key in numbers(loaded.job) if names.issuperset(credit_names(key))]


def _bump(loaded: LoadedJob, key: Key, value: float, size: float) -> Bump | str:
    """Return the entries of the market that change when this number moves by `size`, or why it cannot move so."""
    job = loaded.job
    market = loaded.market
    problems = JobProblems(loaded.document)
    if key.section == "credit":  # so that thousands of names do not cost their square
        one_name = job.market.model_copy(update={"credit": {key.name: job.market.credit[key.name]}})
        job = job.model_copy(update={"market": one_name})
        market = replace(market, credit={key.name: market.credit[key.name]})
    try:
        moved = rebuild_market(with_values(job, {key: value + size}), job, market, loaded.clock, problems)
        problems.raise_any()
        check_steps(moved, [key.name] if key.section == "credit" else [], loaded.times)
    except (InputError, RangeError, ModelError) as error:
        return str(error)
    entries = {}
    for section in ("rates", "projections", "fx", "equities", "credit", "correlations"):
        before = getattr(market, section)
        after = getattr(moved, section)
        if changed := {name: entry for name, entry in after.items() if not _same(entry, before.get(name))}:
            entries[section] = changed
    return Bump(size, entries)


def _same(new: Any, old: Any) -> bool:
    """Return whether an entry of the market is unchanged. A curve that was not fitted again is the very same object."""
    if new is old or isinstance(new, float):
        return new is old or new == old
    pairs = zip(vars(new).values(), vars(old).values(), strict=True)
    return all(one is other or (isinstance(one, float | str) and one == other) for one, other in pairs)
