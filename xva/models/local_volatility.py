"""An equity's volatility as a function of time and its price."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class LocalVolatility:
    """A surface that is bilinear in time and the log price between its nodes, and flat beyond them."""

    times: Floats
    log_prices: Floats
    values: Floats  # [time, price]

    def row(self, time: float) -> Floats:
        """Return the volatility at this time, for each of `log_prices`."""
        return np.array([np.interp(time, self.times, column) for column in self.values.T])

    def typical(self, spot: float) -> float:
        """Return the root mean square of the volatility at this price, over the nodes' times."""
        return float(np.sqrt(np.mean([np.interp(np.log(spot), self.log_prices, row) ** 2 for row in self.values])))
