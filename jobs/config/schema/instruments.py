"""The job's `instruments` block: what market sensitivities are taken to, and what hedges are made of."""

from typing import Annotated

from pydantic import Field

from ...inputs.fields import Fraction, Name, OneOrMany, Section, Time

Maturities = Annotated[list[Time], OneOrMany, Field(max_length=200)]


class InstrumentsSpec(Section):
    """Maturities that are left out follow each model."""

    bonds: Maturities | None = None
    forwards: Maturities | None = None
    cds: Maturities | None = None
    names: Annotated[list[Name], OneOrMany] | None = None
    cds_loss: Annotated[Fraction, Field(ge=0.01)] = 0.6
    frozen: Annotated[list[str], OneOrMany] = Field(default_factory=list)
