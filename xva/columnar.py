"""Dataclasses whose fields are columns of one length."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Columnar:
    """A table of equally long arrays. Indexing it selects rows from every column."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of all the tables, in order."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __getitem__(self, selection: np.ndarray | slice) -> Self:
        if isinstance(selection, np.ndarray) and selection.dtype == bool:
            selection = np.flatnonzero(selection)  # once, not for every column
        return replace(self, **{field.name: getattr(self, field.name)[selection] for field in fields(self)})

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))
