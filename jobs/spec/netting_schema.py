"""The job's `netting_sets` block."""

from typing import Annotated, Literal

from pydantic import Field

from jobs.spec.fields import Name, Section

Amount = Annotated[float, Field(ge=0, le=1e16)]


class CsaSpec(Section):
    """Amounts are in base currency. `receive` is collateral that we call, and `pay` what we post."""

    threshold_receive: Amount = 0
    threshold_pay: Amount = 0
    mta_receive: Amount = 0
    mta_pay: Amount = 0
    independent_amount: float = Field(default=0, ge=-1e16, le=1e16)  # held by us if positive
    direction: Literal["bilateral", "receive_only", "pay_only"] = "bilateral"
    mpor_days: int = Field(default=14, ge=0, le=365)
    mpor_flows: Literal["paid", "unpaid"] = "paid"


class NettingSetSpec(Section):
    counterparty: Name | None = None  # by default, that of its trades
    csa: CsaSpec | None = None
