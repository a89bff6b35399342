"""A book: contracts, and who they are with."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from xva.arrays import Integers
from xva.trades.contracts import Contracts
from xva.valuation.collateral import Csa


@dataclass(frozen=True)
class Parties:
    """Netting sets are ordered by counterparty, so each counterparty's sets are adjacent."""

    counterparties: tuple[str, ...]
    netting_sets: tuple[str, ...]
    counterparty_of_set: Integers


@dataclass(frozen=True)
class Book:
    parties: Parties
    set_of_trade: Integers
    contracts: Contracts
    csas: Mapping[int, Csa] = field(default_factory=dict)  # by position of the netting set
