"""Defines the job's `netting_sets` block."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from xva_cluster._xva.trades.csa import MethodName

from ...inputs.fields import Level, Name, Section

Amount = Annotated[float, Field(ge=0, le=1e16)]


class InitialMarginSpec(Section):
    """These are the terms of initial margin. `received` is the margin that we hold, and `posted` what we give."""

    received_level: Level = 0.99
    posted_level: Level = 0.99
    method: MethodName = "network"
    threshold: Amount = 0
    direction: Literal["bilateral", "receive_only", "pay_only"] = "bilateral"
    received_today: Amount | None = None
    posted_today: Amount | None = None


class CsaSpec(Section):
    """These are a CSA's terms, in base currency. `receive` is collateral that we call, and `pay` what we post."""

    threshold_receive: Amount = 0
    threshold_pay: Amount = 0
    mta_receive: Amount = 0
    mta_pay: Amount = 0
    independent_amount: float = Field(default=0, ge=-1e16, le=1e16)  # held by us if positive
    direction: Literal["bilateral", "receive_only", "pay_only"] = "bilateral"
    mpor_days: float = Field(default=14, ge=0, le=365)
    mpor_flows: Literal["paid", "unpaid"] = "paid"
    initial_margin: InitialMarginSpec | None = None
    amend: bool = False  # whether the keys left out keep the netting file's values

    @model_validator(mode="after")
    def _margin_needs_a_period(self) -> Self:
        if self.initial_margin and not self.mpor_days:
            raise ValueError("initial margin covers the margin period, so `mpor_days` must be above 0")
        return self


class NettingSetSpec(Section):
    """These keys give a netting set's counterparty and its collateral agreement."""

    counterparty: Name | None = None  # by default, that of its trades
    csa: CsaSpec | None = None
