"""Errors of the mathematics."""


class ModelError(ValueError):
    """The market or the book cannot be modelled as given. `key` locates the cause in the market, where known."""

    def __init__(self, message: str, key: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.key = key


class NumericalError(ArithmeticError):
    """A computation gave something other than finite numbers."""


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""
