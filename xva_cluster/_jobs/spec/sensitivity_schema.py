"""The job's `sensitivities` block."""

from typing import Annotated, Literal

from pydantic import Field

from xva_cluster._jobs.spec.fields import Fraction, OneOrMany, Section

BumpMethod = Literal["partial", "benchmark", "smart", "linear", "network"]
BumpedMetric = Literal["cva", "dva", "fca", "fba", "fva", "mva", "kva", "ec"]


class SensitivitiesSpec(Section):
    method: BumpMethod = "partial"
    parameters: Annotated[list[str], OneOrMany, Field(min_length=1)] | None = None
    metrics: Annotated[list[BumpedMetric], OneOrMany] = Field(default=["cva"], min_length=1)
    bump: Annotated[Fraction, Field(ge=0.001, le=0.25)] = 0.01
