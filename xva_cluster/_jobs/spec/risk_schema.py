"""The job's `risk` block."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from xva_cluster._jobs.spec.fields import Level, OneOrMany, Rate, Section, Time

Mode = Literal["run_on", "run_off"]
ProxyName = Literal["network", "least_squares", "taylor", "nested"]
HedgeName = Literal["bump", "ple", "ec", "ls"]


class RiskNestedSpec(Section):
    """From each of `paths` fresh scenarios, `inner` futures."""

    paths: int | None = Field(default=None, ge=256, le=2**22)
    inner: int = Field(default=32, ge=2, le=2**20)


class RiskSpec(Section):
    horizons: Annotated[list[Time], OneOrMany] = Field(default=["1M"], min_length=1, max_length=16)
    modes: Annotated[list[Mode], OneOrMany] = Field(default=list(get_args(Mode)), min_length=1)
    proxies: Annotated[list[ProxyName], OneOrMany] = Field(default=list(get_args(ProxyName)), min_length=1)
    hedges: Annotated[list[HedgeName], OneOrMany] = Field(default=list(get_args(HedgeName)))
    var_level: Level = 0.99
    es_level: Level = 0.975
    paths: int | None = Field(default=None, ge=256, le=2**24)
    parameter_volatility: Annotated[Rate, Field(ge=0, le=0.2)] = 0.01
    nested: RiskNestedSpec = RiskNestedSpec()
