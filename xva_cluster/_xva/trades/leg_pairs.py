"""Checks the terms that two legs of a trade share, and that cannot mean the same on both."""

import numpy as np

from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.trades.legs import Legs


def check_shared_terms(first: Legs, second: Legs) -> None:
    """Both must have the same trades."""
    columns = first.source.columns

    def is_shared(term: str) -> np.ndarray:
        return columns.filled(term) & ~first.source.has_own(term) & ~second.source.has_own(term)

    def one_for_each(term: str) -> str:
        return f"`{first.source.prefix}{term}` and `{second.source.prefix}{term}`"

    is_uneven = np.abs(first.schedule.period.nominal - second.schedule.period.nominal) > SAME_TIME
    is_listed = is_shared("notionals") & (first.notionals.count > 1) & (second.notionals.count > 1)
    message = f"has an amount for each period, but the legs' periods differ; use {one_for_each('notionals')}"
    columns.refuse(is_uneven & is_listed, "notionals", message)
    message = "each leg steps at its own frequency, so their notionals differ in between; to step together, use"
    columns.doubt(is_uneven & is_shared("final_notional"), "final_notional", f"{message} {one_for_each('notionals')}")
    both_float = first.resets.floating & second.resets.floating
    message = f"does not say which leg; use {one_for_each('spread').replace(' and ', ' or ')}"
    columns.refuse(both_float & is_shared("spread") & (first.rate != 0), "spread", message)
