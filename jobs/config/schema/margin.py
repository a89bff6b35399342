"""Defines the job's `margin` block, which says how initial margin is forecast."""

from typing import Annotated

from pydantic import Field

from xva_cluster._xva.pricing.tenors import TENORS
from xva_cluster._xva.trades.csa import MethodName

from ...inputs.fields import Name, OneOrMany, Section, Widths

Weight = Annotated[float, Field(ge=0, le=1000)]
Correlation = Annotated[float, Field(ge=-1, le=1)]
_BY_TENOR = Field(min_length=len(TENORS), max_length=len(TENORS))
Weights = Annotated[list[Weight], _BY_TENOR]


class SimmSpec(Section):
    """These are SIMM's risk weights and correlations. Weights are in basis points for rates, and in percent for FX."""

    rate_weights: Weights
    rate_weights_by_currency: dict[Name, Weights] = Field(default_factory=dict)
    tenor_correlations: Annotated[list[Annotated[list[Correlation], _BY_TENOR]], _BY_TENOR]
    currency_correlation: Annotated[Correlation, Field(ge=0)]
    fx_weight: Weight
    fx_correlation: Annotated[Correlation, Field(ge=0)]
    rate_fx_correlation: Correlation


class MarginSpec(Section):
    """These keys set how initial margin is forecast along the paths."""

    paths: int | None = Field(default=None, ge=256, le=2**22)
    draws: int = Field(default=4, ge=1, le=1024)
    hidden: Widths = Field(default=[8])
    inner: int = Field(default=1000, ge=100, le=2**20)
    compare: Annotated[list[MethodName], OneOrMany] = Field(default_factory=list)
    simm: SimmSpec | None = None
