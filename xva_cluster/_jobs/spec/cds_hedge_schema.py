"""The job's `cds_hedge` block."""

from typing import Annotated

from pydantic import Field

from xva_cluster._jobs.spec.fields import Fraction, Intensity, Name, Section, Time


class CdsTermsSpec(Section):
    payout: Annotated[Fraction, Field(gt=0)] | None = None
    spread: Intensity | None = None
    maturity: Time | None = None


class CdsHedgeSpec(CdsTermsSpec):
    """Terms for every counterparty, and those of single ones."""

    counterparties: dict[Name, CdsTermsSpec] = Field(default_factory=dict)
