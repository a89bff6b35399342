"""Parameters, their bumps, and estimates of the derivatives in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...arrays import Floats, sums_by
from ...models.market import Market

REPLICATES = 128  # the pairs of paths in a tile


def replicates(samples: Floats) -> Floats:
    """Turn independent samples into `REPLICATES` independent estimates of their mean, or one a sample if fewer."""
    count = min(REPLICATES, len(samples))
    mean = samples.mean()
    return mean + sums_by(np.arange(len(samples)) % count, samples - mean) * count / len(samples)


@dataclass(frozen=True)
class Bump:
    """A move of one parameter by `size`, held as the few entries of the market that it changes.

    A size of 0 changes none.
    """

    size: float = 0.0
    entries: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)  # by the field of `Market`, then by name
    factor: str | None = None  # the name of a rate factor that starts at `size`, in place of 0

    def applied(self, market: Market) -> Market:
        changed: dict[str, Any] = {name: {**getattr(market, name), **entries} for name, entries in self.entries.items()}
        return replace(market, **changed)


@dataclass(frozen=True)
class Parameter:
    """One number of the job, with its bumps up and down.

    At a bound of its range, one of the two has size 0.
    """

    name: str  # the job's key
    section: str  # rates, indices, fx, equities, credit, correlations or funding
    entry: str  # the currency, index, equity or name
    field: str  # such as volatility or zero_rates; `factor` for where a rate factor starts, which no job key sets
    value: float
    up: Bump
    down: Bump

    @property
    def width(self) -> float:
        return self.up.size - self.down.size

    def gamma(self, up: Floats, down: Floats) -> Floats:
        """Return the second difference, given each bump's change from the base. It is NaN at a bound."""
        return (up + down) / self.up.size**2 if self.up.size == -self.down.size else np.full_like(up, np.nan)


@dataclass(frozen=True)
class Sensitivities:
    """Deltas and gammas, each as independent replicates whose mean is the estimate.

    Any linear map of the estimates therefore gets its standard error from the same map of the replicates.
    """

    parameters: Sequence[Parameter]
    deltas: Floats  # [parameter, replicate]
    gammas: Floats  # [parameter, replicate]: the diagonal, or NaN where the method gives none
