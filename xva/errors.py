"""The exceptions that the mathematics raises."""


class ModelError(ValueError):
    """The market or the book cannot be modelled as given. `key` locates the cause in the market, where known."""

    def __init__(self, message: str, key: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.key = key


class Diverged(ArithmeticError):
    """Gradient descent ran away."""


class NumericalError(ArithmeticError):
    """The fit of a metric at a date (an index into the grid) diverged or gave NaN."""

    def __init__(self, metric: str, date: int) -> None:
        super().__init__(metric, date)
        self.metric = metric
        self.date = date


class TradeError(ValueError):
    """The model cannot value the trade whose index is `trade`."""

    def __init__(self, message: str, trade: int) -> None:
        super().__init__(message, trade)
        self.message = message
        self.trade = trade


class MarginError(ValueError):
    """Initial margin cannot be computed as asked. The arguments are the netting set, the key and the cause."""


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""
