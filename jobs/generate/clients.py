"""Draws the counterparties: their size, habits, credit and collateral. None of it depends on the number of trades."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers

from .currencies import Currency

# Rating: (share of clients, typical default intensity).
_RATINGS = {"AA": (0.08, 0.004), "A": (0.27, 0.008), "BBB": (0.38, 0.016), "BB": (0.19, 0.035), "B": (0.08, 0.07)}
_CURVE_SHARE = 0.2
_CSA_SHARE = 0.3
_THRESHOLDS = (0, 0, 0, 1_000_000, 5_000_000, 10_000_000)
_MTAS = (0, 100_000, 250_000, 500_000)


@dataclass(frozen=True)
class Clients:
    """The counterparties of a generated book. The first axis of each array is the client."""

    names: list[str]
    shares: Floats  # each client's share of the trades
    home: Integers  # the position of the home currency among those in use
    currency_shares: Floats  # [client, currency]
    pay_shares: Floats  # how often we pay fixed, or buy the client's currency
    notionals: Floats  # the median notional, in base currency
    credit: dict[str, dict[str, Any]]  # as in the job file
    netting_sets: dict[str, dict[str, Any]]


def draw_clients(count: int, currencies: Sequence[Currency], random: np.random.Generator) -> Clients:
    names = [f"CP{number:0{len(str(count))}d}" for number in range(1, count + 1)]
    rank = random.permutation(count)
    # Zipf's law, shifted so that the largest of thousands has a few percent of the trades.
    shares = 1 / (rank + 3.0)
    size = 1 - np.log1p(rank) / np.log1p(count)  # 1 for the largest, falling towards 0
    popularity = np.array([currency.share for currency in currencies], dtype=float)
    home = random.choice(len(currencies), count, p=popularity / popularity.sum())
    return Clients(
        names=names,
        shares=shares / shares.sum(),
        home=home,
        currency_shares=_currency_shares(home, size, popularity, random),
        # Dealers run nearly flat books with us, and small clients hedge one way.
        pay_shares=0.5 + (random.beta(0.8, 0.8, count) - 0.5) * (1 - 0.9 * np.sqrt(size)),
        notionals=3e6 * np.exp(1.5 * size + 0.4 * random.standard_normal(count)),
        credit=dict(zip(names, _credit(count, random), strict=True)),
        netting_sets=_netting_sets(names, size, random),
    )


def _currency_shares(home: Integers, size: Floats, popularity: Floats, random: np.random.Generator) -> Floats:
    """Draw the share of each currency in each client's trades, [client, currency]. Large clients trade more abroad."""
    reach = np.minimum(1, 3 * size[:, None] ** 2 + popularity / popularity.sum())
    abroad = popularity * (random.random(reach.shape) < reach)
    shares = abroad / popularity.sum() * (0.3 + 2 * size[:, None])
    shares[np.arange(len(home)), home] += 1 - 0.7 * size
    return shares / shares.sum(axis=1, keepdims=True)


def _credit(count: int, random: np.random.Generator) -> list[dict[str, Any]]:
    """Draw each client's credit model, around the typical default intensity of a random rating."""
    shares, typical = zip(*_RATINGS.values(), strict=True)
    levels = random.choice(typical, count, p=shares) * np.exp(0.2 * random.standard_normal(count))
    speeds = random.uniform(0.2, 0.6, count).round(2)
    recoveries = random.choice([0.25, 0.4, 0.5], count, p=[0.15, 0.75, 0.1])
    has_curve = random.random(count) < _CURVE_SHARE
    return list(map(_credit_entry, levels.tolist(), speeds.tolist(), recoveries.tolist(), has_curve.tolist()))


def _credit_entry(level: float, mean_reversion: float, recovery: float, has_curve: bool) -> dict[str, Any]:
    """Return a job's entry for an intensity that rises through `level`, as a hazard curve or a CIR process."""
    short_intensity = round(0.8 * level, 5)
    long_intensity = round(1.2 * level, 5)
    if has_curve:
        return {
            "model": "curve",
            "hazard_rates": {"2Y": short_intensity, "5Y": round(level, 5), "10Y": long_intensity},
            "recovery": recovery,
        }
    volatility = round(0.7 * (2 * mean_reversion * long_intensity) ** 0.5, 3)  # within Feller's condition
    terms = {
        "intensity": short_intensity,
        "mean_reversion": mean_reversion,
        "long_run": long_intensity,
        "volatility": volatility,
    }
    return {"model": "cir", **terms, "recovery": recovery}


def _netting_sets(names: list[str], size: Floats, random: np.random.Generator) -> dict[str, dict[str, Any]]:
    """Draw the netting sets that have a CSA, which large clients are likelier to have."""
    score = size + 0.25 * random.standard_normal(len(names))
    secured = np.sort(np.argsort(-score)[: round(_CSA_SHARE * len(names))])
    thresholds = random.choice(_THRESHOLDS, len(secured)).tolist()
    mtas = random.choice(_MTAS, len(secured)).tolist()
    return {
        names[client]: {"counterparty": names[client], "csa": _csa(threshold, mta)}
        for client, threshold, mta in zip(secured, thresholds, mtas, strict=True)
    }


def _csa(threshold: int, mta: int) -> dict[str, Any]:
    amounts = {"threshold_receive": threshold, "threshold_pay": threshold, "mta_receive": mta, "mta_pay": mta}
    return {**amounts, "mpor_days": 14, "mpor_flows": "unpaid"}
