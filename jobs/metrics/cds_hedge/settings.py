"""The job's `cds_hedge` block, its checks, and the terms that it gives each counterparty's CDS."""

from itertools import combinations
from typing import Annotated, NamedTuple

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


class CdsTerms(NamedTuple):
    """These are the terms of each counterparty's CDS, with NaN where the job leaves the default."""

    payouts: Floats
    spreads: Floats
    maturities: Floats  # in years


def check_cds_hedge(loaded: LoadedJob, problems: JobProblems) -> None:
    job = loaded.job
    names = loaded.trades.parties.counterparties
    market = loaded.market
    if not job.pathwise:
        problems.add(["pathwise"], "cds_hedge needs the learned CVA at every date; set pathwise: true")
    if job.first_to_default:
        problems.add(["first_to_default"], "cds_hedge hedges unilateral CVA only; remove one of the two")
    spec = job.block(CdsHedgeSpec)
    _check_maturity(loaded, spec, ["cds_hedge"], problems)
    for name, terms in spec.counterparties.items():
        place = ["cds_hedge", "counterparties", name]
        if name not in names:
            problems.add(place, f"has no trades; {suggestion(name, names)}")
        _check_maturity(loaded, terms, place, problems)
    shocks = [name for name in loaded.credit_drivers if market.credit[name].members]
    for name in names:
        drivers = [name, *(shock for shock in shocks if name in market.credit[shock].members)]
        random_drivers = [driver for driver in drivers if isinstance(market.credit[driver].intensity, Cir)]
        for pair in combinations(random_drivers, 2):
            if market.correlations.get(frozenset(f"credit.{driver}" for driver in pair)):
                cause = f"cds_hedge cannot value a CDS on {name} while {' and '.join(pair)} are correlated"
                problems.add(["market", "correlations"], f"{cause}; remove that pair")


def cds_terms(loaded: LoadedJob) -> CdsTerms:
    """Return each counterparty's terms. Those given for the name take precedence over those given for all."""
    spec = loaded.job.block(CdsHedgeSpec)
    by_name = [spec.counterparties.get(name, spec) for name in loaded.trades.parties.counterparties]
    payouts = [terms.payout or spec.payout for terms in by_name]
    spreads = [spec.spread if terms.spread is None else terms.spread for terms in by_name]
    texts = [terms.maturity or spec.maturity for terms in by_name]
    maturities = [text and years(text, loaded.clock) for text in texts]
    return CdsTerms(np.array(payouts, dtype=float), np.array(spreads, dtype=float), np.array(maturities, dtype=float))


def _check_maturity(loaded: LoadedJob, terms: CdsTermsSpec, place: list[str], problems: JobProblems) -> None:
    with problems.at(*place, "maturity"):
        if terms.maturity and years(terms.maturity, loaded.clock) <= SAME_TIME:
            raise ValueError("must be after today")
