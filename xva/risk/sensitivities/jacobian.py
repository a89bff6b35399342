"""From sensitivities to parameters to sensitivities to instruments, through the calibration.

The parameters x minimise |values(x) - quotes|^2. Today the values are the quotes, so with J = d values / dx,
dx / d quotes = (J'J)^-1 J'. A name's parameters move only its own CDS, so J is sparse and block triangular.

The source is Crépey et al. 2024, section 2.3: the calibration is its eq. (6), and the chain rule its eq. (7).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...arrays import Floats
from .instruments import CDS, Instruments
from .parameters import Parameter, Sensitivities

BUMP_SHARE = 1e-4  # of each parameter's size; leaves errors of about 1e-8 in J, which its inverse magnifies
_LEAST_SINGULAR_VALUE = 1e-5  # of columns of length 1
_LEAST_CHANGE = 1e-8  # a column whose bump moves the values by less is not stretched, as it may be rounding
_INVOLVED = 0.01  # a parameter's weight in the directions that the instruments do not see


class SingularJacobian(ValueError):
    """The error raised when the instruments' prices do not determine some free parameters."""

    def __init__(self, undetermined: Sequence[Parameter]) -> None:
        super().__init__(undetermined)
        self.undetermined = undetermined

    def __str__(self) -> str:
        return f"the instruments cannot determine {', '.join(parameter.name for parameter in self.undetermined)}"


@dataclass(frozen=True)
class Calibration:
    """The linearised calibration of the free parameters to the instruments' prices."""

    instruments: Instruments
    parameters: tuple[str, ...]  # those that the instruments determine; all others are frozen
    # J T has orthonormal diagonal blocks, so its normal equations lose no digits, where J's would lose up to ten.
    whitened: sparse.csr_array  # J T
    whitening: sparse.csr_array  # T

    @classmethod
    def of(cls, instruments: Instruments, parameters: Sequence[Parameter]) -> Self:
        """Compute and whiten the Jacobian, or raise `SingularJacobian`.

        The parameters' bumps should be `BUMP_SHARE` of their sizes.
        """
        blocks = defaultdict(list)
        for position, parameter in enumerate(parameters):
            blocks[parameter.entry if parameter.section == "credit" else None].append(position)
        jacobian = _slopes(instruments, parameters)
        market_rows = len(instruments) - instruments.kinds.count(CDS)
        whitenings = []
        undetermined = list[Parameter]()
        for name, columns in blocks.items():
            block = jacobian[:, columns].tocoo()
            in_block = block.row < (market_rows if name is None else len(instruments))
            moved, rows = np.unique(block.row[in_block], return_inverse=True)
            dense = np.zeros((max(len(moved), len(columns)), len(columns)))
            dense[rows, block.col[in_block]] = block.data[in_block]
            lengths = np.maximum(np.linalg.norm(dense, axis=0), [_LEAST_CHANGE / parameters[k].width for k in columns])
            _, spectrum, axes = np.linalg.svd(dense / lengths, full_matrices=False)
            unseen = np.linalg.norm(axes[spectrum < _LEAST_SINGULAR_VALUE], axis=0)
            undetermined += [parameters[k] for k, weight in zip(columns, unseen, strict=True) if weight > _INVOLVED]
            whitenings.append(axes.T / np.maximum(spectrum, _LEAST_SINGULAR_VALUE) / lengths[:, None])
        if undetermined:
            raise SingularJacobian(undetermined)
        whitening = sparse.csr_array(sparse.block_diag(whitenings))[np.argsort(np.concatenate(list(blocks.values())))]
        names = tuple(parameter.name for parameter in parameters)
        return cls(instruments, names, sparse.csr_array(jacobian @ whitening), whitening)

    def positions(self, sensitivities: Sensitivities) -> Floats:
        """Return g' (J'J)^-1 J', [instrument, replicate], where g is the gradient of CVA in the free parameters.

        This is the change in CVA per unit of each instrument's value, and so the notional to buy as a hedge.
        """
        row = {parameter.name: k for k, parameter in enumerate(sensitivities.parameters)}
        deltas = sensitivities.deltas[[row[name] for name in self.parameters]]
        normal = splu(sparse.csc_array(self.whitened.T @ self.whitened))
        return self.whitened @ normal.solve(self.whitening.T @ deltas)  # Crépey et al. 2024, eq. (7)

    def slopes(self, parameters: Sequence[Parameter]) -> Floats:
        """Return the derivatives of the values in any parameters, even frozen ones, [instrument, parameter]."""
        return _slopes(self.instruments, parameters).toarray()

    @property
    def responses(self) -> Floats:
        """Return about how far each parameter can move when the quotes move by a vector of length 1, [parameter]."""
        return np.sqrt(self.whitening.power(2).sum(axis=1))


def _slopes(instruments: Instruments, parameters: Sequence[Parameter]) -> sparse.csc_array:
    """Return J by central differences, valuing only the instruments that each parameter can move."""
    today = instruments.market
    strips = instruments.strips
    base = instruments.market.base_currency
    sizes = [len(strip.names) * len(strip.maturities) for strip in strips]
    first_rows = len(instruments) - sum(sizes) + np.cumsum([0, *sizes])  # each strip's first row
    driven = defaultdict(list)
    for number, strip in enumerate(strips):
        for name, drivers in enumerate(strip.drivers):
            for driver in drivers:
                driven[driver].append((number, name))
    rows = [np.zeros(0, dtype=int)]
    slopes = [np.zeros(0)]
    ends = [0]
    for parameter in parameters:
        bumps = (parameter.up, parameter.down)
        bumped = [(bump.applied(today), {bump.factor: bump.size} if bump.factor else {}) for bump in bumps]
        changes = []
        names = defaultdict[int, set[int]](set)
        if any(bump.factor or bump.entries.keys() - {"credit"} for bump in bumps):
            up, down = (instruments.values_before_cds(market, factors) for market, factors in bumped)
            changes.append((np.arange(len(up)), up - down))
        for bump in bumps:
            if base in bump.entries.get("rates", ()) or bump.factor in today.factor_names(base):
                names.update({number: set(range(len(strip.names))) for number, strip in enumerate(strips)})
            for number, name in (place for driver in bump.entries.get("credit", ()) for place in driven[driver]):
                names[number].add(name)
        for number, unordered in sorted(names.items()):
            strip = strips[number]
            moved_names = sorted(unordered)
            up, down = (
                strip.values(market, today.factors_of(base, factors), moved_names) for market, factors in bumped
            )
            places = first_rows[number] + np.array(moved_names)[:, None] * up.shape[1] + np.arange(up.shape[1])
            changes.append((places.ravel(), (up - down).ravel()))
        rows += [places[change != 0] for places, change in changes]
        slopes += [change[change != 0] / parameter.width for _, change in changes]
        ends.append(ends[-1] + sum(int(np.count_nonzero(change)) for _, change in changes))
    return sparse.csc_array((np.concatenate(slopes), np.concatenate(rows), ends), (len(instruments), len(parameters)))
