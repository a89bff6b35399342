"""The check of the correlation matrix."""

import re

import pytest

from tests.support import books
from xva_cluster._xva.errors import ModelError

CONFLICT = {"rates.EUR rates.USD": 0.9, "rates.EUR fx.USD": 0.9, "rates.USD fx.USD": -0.9}


def market_with(correlations):
    rates = {"EUR": books.hull_white(), "USD": books.hull_white()}
    return books.market_of(rates, {"USD": (1.0, 0.1)}, correlations=correlations)


def test_impossible_correlations_are_refused_with_the_largest_scale_that_mends_them():
    with pytest.raises(ModelError, match="not positive semi-definite") as refusal:
        market_with(CONFLICT)
    scale = float(re.findall(r"[\d.]+$", str(refusal.value))[0])
    market_with({pair: rho * scale for pair, rho in CONFLICT.items()})
    with pytest.raises(ModelError):
        market_with({pair: rho * (scale + 0.002) for pair, rho in CONFLICT.items()})
