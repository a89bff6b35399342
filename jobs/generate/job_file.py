"""Writes the job file of a generated book, with one line for each curve or name."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .clients import Clients
from .currencies import Currency
from .dates import AS_OF

_PILLARS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50)
_BANK = {"model": "curve", "hazard_rates": 0.01, "recovery": 0.4}


def job_text(currencies: Sequence[Currency], clients: Clients, seed: int) -> str:
    settings = {
        "as_of": AS_OF,
        "base_currency": currencies[0].code,
        "bank": "BANK",
        "trades": "trades.csv",
        "fixings": "fixings.csv",
        "metrics": ["exposure", "cva"],
        "pathwise": "false",
        "simulation": {"paths": 8192, "seed": seed},
        "funding": {"borrow_spread": 0.006, "lend_spread": 0.002},
    }
    market = {
        "rates": {currency.code: _rates(currency) for currency in currencies},
        "indices": {
            currency.float_index: {"currency": currency.code, "zero_rates": _curve(currency, currency.basis)}
            for currency in currencies
        },
        "fx": {
            currency.code: {"spot": currency.spot, "volatility": currency.fx_volatility} for currency in currencies[1:]
        },
        "correlations": _correlations(currencies),
        "credit": {"BANK": _BANK, **clients.credit},
    }
    lines = [
        "# Written by `xva generate`. The book and the market are invented.",
        *(f"{key}: {_inline(value)}" for key, value in settings.items()),
        "market:",
        *(line for key, entries in market.items() for line in _block(key, entries, "  ")),
        *_block("netting_sets", clients.netting_sets, ""),
    ]
    return "\n".join(lines) + "\n"


def _rates(currency: Currency) -> dict[str, Any]:
    model = {"model": "hull_white", "mean_reversion": currency.mean_reversion, "volatility": currency.volatility}
    return model | {"zero_rates": _curve(currency, 0)}


def _curve(currency: Currency, spread: float) -> dict[str, float]:
    rates = (currency.zero_rates(np.array(_PILLARS, dtype=float)) + spread).round(5)
    return {f"{pillar}Y": rate for pillar, rate in zip(_PILLARS, rates.tolist(), strict=True)}


def _correlations(currencies: Sequence[Currency]) -> list[list[Any]]:
    """Return the non-zero correlations of a two-factor model, as rows of the job's list.

    Every rate and spot keeps a third of its variance to itself, so rounding leaves the matrix positive definite.
    """
    loadings = {f"rates.{currency.code}": (currency.rate_loading, 0.1) for currency in currencies}
    loadings |= {f"fx.{currency.code}": (0.1, currency.fx_loading) for currency in currencies[1:]}
    pairs = (
        [first, second, round(float(np.dot(loadings[first], loadings[second])), 2)]
        for first, second in combinations(loadings, 2)
    )
    return [pair for pair in pairs if pair[2]]


def _block(key: str, entries: Any, indent: str) -> Iterator[str]:
    if entries:
        yield f"{indent}{key}:"
    if isinstance(entries, dict):
        yield from (f"{indent}  {name}: {_inline(value)}" for name, value in entries.items())
    else:
        yield from (f"{indent}  - {_inline(value)}" for value in entries)


def _inline(value: Any) -> str:
    """Write a value in YAML's flow style. All text here is generated, and needs no quotes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
