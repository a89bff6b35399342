"""How a product asks for its columns without knowing the file they came from."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import Periods
from .reference import Reference

EMPTY = -1
YES_OR_NO = {"yes": 1, "no": 0, "true": 1, "false": 0, "y": 1, "n": 0, "1": 1, "0": 0}


@dataclass(frozen=True)
class Lists:
    """One list of numbers per row. A row's list is `count` of the shared `values`, starting at `first`."""

    first: Integers
    count: Integers
    values: Floats

    @classmethod
    def single(cls, values: Floats) -> Self:
        """Make a list of one value for each row."""
        return cls(np.arange(len(values)), np.ones(len(values), dtype=np.int64), values)

    @classmethod
    def join(cls, parts: Sequence["Lists"]) -> Self:
        offsets = np.cumsum([0, *(len(part.values) for part in parts)])
        first = np.concatenate([part.first + offset for part, offset in zip(parts, offsets, strict=False)])
        return cls(first, np.concatenate([p.count for p in parts]), np.concatenate([p.values for p in parts]))

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, first=self.first[rows], count=self.count[rows])

    def at(self, rows: Integers, places: Integers) -> Floats:
        """Return the value at each place of each row's list. A list's last value holds beyond its end."""
        return self.values[self.first[rows] + np.minimum(places, self.count[rows] - 1)]


class Columns(Protocol):
    """The rows of one product, with an accessor that parses each kind of column.

    A cell that is bad, or empty with no default, is recorded as a problem. `TradeColumns` in
    jobs/config/trades/columns.py implements this.
    """

    @property
    def trades(self) -> Integers:
        """The rows' positions in the book, increasing."""
        ...

    @property
    def reference(self) -> Reference: ...

    @property
    def is_literal(self) -> bool:
        """True if the rows are those of a run that release 0.1.0 stored, which keep the reading that they had."""
        ...

    def __getitem__(self, rows: np.ndarray | slice) -> Self: ...

    def filled(self, column: str) -> Mask: ...

    def amount(self, column: str, default: float | None = None) -> Floats:
        """Read positive numbers."""
        ...

    def amounts(self, column: str) -> Lists: ...

    def days(self, column: str) -> Integers:
        """Read small whole numbers. An empty cell gives EMPTY."""
        ...

    def rate(self, column: str, default: float | None = None) -> Floats: ...

    def currency(self, column: str) -> Integers:
        """Read currencies, as positions among the market's."""
        ...

    def choice(self, column: str, meanings: Mapping[str, int], default: int | None = None) -> Integers: ...

    def named(self, column: str, code: Callable[[str], int], default: int | None = None) -> Integers:
        """Return each name's code. `code` raises ValueError for an unknown one, which gets the default or EMPTY."""
        ...

    def time(self, column: str, default: float | None = None) -> Floats:
        """Read times, in years from today."""
        ...

    def times(self, column: str) -> Lists: ...

    def period(self, column: str) -> Periods: ...

    def reject(self, rows: np.ndarray, column: str, message: str) -> None:
        """Record a problem with these rows' cells. `rows` is a mask, or positions."""
        ...

    def unsupported(self, rows: np.ndarray, column: str, message: str) -> None:
        """Reject sound trades that need a feature which we lack, unless the job asks to leave such trades out."""
        ...

    def refuse(self, rows: np.ndarray, column: str, message: str, is_feature: bool = False) -> None:
        """Reject what release 0.1.0 misread. In one of its stored runs this is only a doubt."""
        ...

    def doubt(self, rows: np.ndarray, column: str, message: str) -> None:
        """Keep these trades, and flag them."""
        ...

    def end(self, rows: np.ndarray, column: str, reason: str) -> None:
        """Leave out trades that have nothing left to pay."""
        ...


Values = TypeVar("Values", np.ndarray, Periods, Lists)


@dataclass(frozen=True)
class LegColumns:
    """The `Columns` as one leg sees them.

    A term such as `frequency` is read from the cell with the leg's prefix, `fixed_frequency`, if that is filled, and
    otherwise from the cell that the legs share.
    """

    columns: Columns
    prefix: str
    prefixed_terms: Collection[str] = ()  # those asked for with the prefix when both cells are empty

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, columns=self.columns[rows])

    def filled(self, term: str) -> Mask:
        return self.has_prefixed(term) | self.columns.filled(term)

    def has_prefixed(self, term: str) -> Mask:
        return self.columns.filled(self.prefix + term)

    def read(self, accessor: str, term: str, *arguments: Any) -> Any:
        """Read a term with the accessor of `Columns` that has this name, from whichever cell applies in each row."""
        is_prefixed = self._reads_prefixed(term)
        if is_prefixed.all():
            return getattr(self.columns, accessor)(self.prefix + term, *arguments)
        if not is_prefixed.any():
            return getattr(self.columns, accessor)(term, *arguments)
        prefixed = getattr(self.columns[is_prefixed], accessor)(self.prefix + term, *arguments)
        shared = getattr(self.columns[~is_prefixed], accessor)(term, *arguments)
        return merge(is_prefixed, prefixed, shared)

    def reject(self, rows: np.ndarray, term: str, message: str) -> None:
        self._mark(self.columns.reject, rows, term, message)

    def unsupported(self, rows: np.ndarray, term: str, message: str) -> None:
        self._mark(self.columns.unsupported, rows, term, message)

    def refuse(self, rows: np.ndarray, term: str, message: str, is_feature: bool = False) -> None:
        self._mark(partial(self.columns.refuse, is_feature=is_feature), rows, term, message)

    def doubt(self, rows: np.ndarray, term: str, message: str) -> None:
        self._mark(self.columns.doubt, rows, term, message)

    def _mark(self, mark: Callable[[np.ndarray, str, str], None], rows: np.ndarray, term: str, message: str) -> None:
        """Mark, in each row, the cell that the term was read from."""
        places = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(places):
            is_prefixed = self._reads_prefixed(term)[places]
            mark(places[is_prefixed], self.prefix + term, message)
            mark(places[~is_prefixed], term, message)

    def _reads_prefixed(self, term: str) -> Mask:
        return self.has_prefixed(term) | (term in self.prefixed_terms) & ~self.columns.filled(term)


def merge(chosen: Mask, values: Values, others: Values) -> Values:
    """Interleave `values`, one for each chosen row, with `others`, one for each of the rest."""
    places = np.where(chosen, np.cumsum(chosen), chosen.sum() + np.cumsum(~chosen)) - 1
    if isinstance(values, np.ndarray):
        return np.concatenate([values, others])[places]  # pyright: ignore[reportCallIssue, reportArgumentType]
    return values.join([values, others])[places]  # pyright: ignore[reportArgumentType]
