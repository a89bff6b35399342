"""Flags a spot that looks as if it were quoted the other way round."""

from collections.abc import Iterator

from xva_cluster._jobs.spec.schema import Job
from xva_cluster._jobs.stages.findings import Flag, flag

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
_MARGIN = 1.1


def spot_flags(job: Job) -> Iterator[Flag]:
    base = job.base_currency
    for currency, spec in job.market.fx.items():
        if currency.upper() not in _PER_DOLLAR or base.upper() not in _PER_DOLLAR:
            continue
        (fewest, most), (fewest_of_base, most_of_base) = _PER_DOLLAR[currency.upper()], _PER_DOLLAR[base.upper()]
        lowest = fewest_of_base / most / _MARGIN
        highest = most_of_base / fewest * _MARGIN
        if not lowest <= spec.spot <= highest and lowest <= 1 / spec.spot <= highest:
            message = (
                f"market.fx.{currency}.spot is {spec.spot:g}, which looks inverted: it is the price of one {currency} "
                f"in {base}, so {1 / spec.spot:.6g} may be meant."
            )
            yield flag("market", "npv", spec.spot, highest if spec.spot > highest else lowest, message)
