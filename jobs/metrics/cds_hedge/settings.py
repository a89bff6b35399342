"""The job's `cds_hedge` block, its checks, and the terms that it gives each counterparty's CDS."""

from itertools import combinations
from typing import Annotated

import numpy as np
from pydantic import Field

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.models.credit import Cir

from ...config.load import LoadedJob
from ...config.problems import JobProblems, suggestion
from ...config.times import years
from ...inputs.fields import Fraction, Intensity, Name, Section, Time


class CdsTermsSpec(Section):
    payout: Annotated[Fraction, Field(gt=0)] | None = None
    spread: Intensity | None = None
    maturity: Time | None = None


class CdsHedgeSpec(CdsTermsSpec):
    counterparties: dict[Name, CdsTermsSpec] = Field(default_factory=dict)


def check_cds_hedge(loaded: LoadedJob, problems: JobProblems) -> None:
    job = loaded.job
    names = loaded.trades.parties.counterparties
    market = loaded.market
    if not job.pathwise:
        problems.add(["pathwise"], "cds_hedge needs the learned CVA at every date; set pathwise: true")
    if job.first_to_default:
        problems.add(["first_to_default"], "cds_hedge hedges unilateral CVA only; remove one of the two")
    spec = job.block(CdsHedgeSpec)
    blocks = {("counterparties", name): own for name, own in spec.counterparties.items()}
    for keys, own in [((), spec), *blocks.items()]:
        if keys and keys[1] not in names:
            problems.add(["cds_hedge", *keys], f"has no trades; {suggestion(keys[1], names)}")
        with problems.at("cds_hedge", *keys, "maturity"):
            if own.maturity and years(own.maturity, loaded.clock) <= SAME_TIME:
                raise ValueError("must be after today")
    shocks = [name for name in loaded.credit_drivers if market.credit[name].members]
    for name in names:
        drivers = [name, *(shock for shock in shocks if name in market.credit[shock].members)]
        for pair in combinations((d for d in drivers if isinstance(market.credit[d].intensity, Cir)), 2):
            if market.correlations.get(frozenset(f"credit.{driver}" for driver in pair)):
                cause = f"cds_hedge cannot value a CDS on {name} while {' and '.join(pair)} are correlated"
                problems.add(["market", "correlations"], f"{cause}; remove that pair")


def cds_terms(loaded: LoadedJob) -> tuple[Floats, Floats, Floats]:
    """Payouts, spreads and maturities [counterparty], NaN where the job leaves the default."""
    spec = loaded.job.block(CdsHedgeSpec)
    blocks = [spec.counterparties.get(name, spec) for name in loaded.trades.parties.counterparties]
    payouts = [own.payout or spec.payout for own in blocks]
    spreads = [spec.spread if own.spread is None else own.spread for own in blocks]
    maturities = [(text := own.maturity or spec.maturity) and years(text, loaded.clock) for own in blocks]
    return np.array(payouts, dtype=float), np.array(spreads, dtype=float), np.array(maturities, dtype=float)
