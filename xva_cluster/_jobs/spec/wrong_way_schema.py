"""The job's `wrong_way` block."""

from typing import Annotated, Literal

from pydantic import Field

from xva_cluster._jobs.spec.fields import Intensity, Name, OneOrMany, Section, Volatility


class ProcessSpec(Section):
    """A CIR process for a name that the run treats as a curve. By default it starts and stays at the lowest rate."""

    mean_reversion: float = Field(ge=0, le=10)
    volatility: Volatility
    intensity: Intensity | None = None
    long_run: Intensity | None = None


class WrongWaySpec(Section):
    method: Annotated[list[Literal["simulation", "drift"]], OneOrMany] = Field(default=["simulation"], min_length=1)
    correlations: list[tuple[str, str, Annotated[float, Field(ge=-1, le=1)]]] = Field(default_factory=list)
    cir: dict[Name, ProcessSpec] = Field(default_factory=dict)  # by name or pattern
    scales: Annotated[list[float], OneOrMany] = Field(default=[1.0], min_length=1, max_length=32)
