"""Builds the settings of FVA, EC and KVA from the job."""

from xva_cluster._xva.adjustments.settings import FundingCapitalSettings
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.learning.settings import LEVEL_RANGE

from .problems import JobProblems
from .schema.job import Job
from .times import years


def funding_spread(job: Job) -> tuple[float, float]:
    """Return (flat_spread, bank_loss), where the bank's funding spread is flat_spread + bank_loss * intensity.

    The job's `borrow_spread` is a flat spread. Without one, the spread is the bank's loss given default times its
    default intensity.
    """
    bank = job.market.credit.get(job.bank or "")
    spread = job.funding.borrow_spread
    if bank and spread is None:
        return 0.0, 1 - (bank.recovery or 0.0)
    return spread or 0.0, 0.0


def build_funding_capital(job: Job, clock: Clock, problems: JobProblems) -> FundingCapitalSettings | None:
    """Return the settings of FVA, EC and KVA, or None if the job computes none of them."""
    if not job.has_funding_capital:
        return None
    funding = job.funding
    capital = job.capital
    horizon = 0.0
    if not job.pathwise:
        problems.add(["pathwise"], "FVA and KVA are learned along paths; set pathwise: true, or drop those metrics")
    if funding.borrow_spread is None and not job.bank:
        problems.add(["metrics"], "FVA and KVA need a funding spread; set `bank`, or funding.borrow_spread")
    with problems.at("capital", "horizon"):
        if (horizon := years(capital.horizon, clock)) <= 0:
            raise ValueError("must be after today")
    if job.training.quantile != "single" and not LEVEL_RANGE[0] <= capital.level <= LEVEL_RANGE[1]:
        problems.add(["capital", "level"], "must be within {} and {} with this training.quantile".format(*LEVEL_RANGE))
    flat_spread, bank_loss = funding_spread(job)
    return FundingCapitalSettings(
        flat_spread=flat_spread,
        bank_loss=bank_loss,
        netting=funding.netting,
        capital_funds=funding.use_capital,
        level=capital.level,
        horizon=horizon,
        hurdle_rate=capital.hurdle_rate,
        jump_to_default=capital.jump_to_default,
        scenarios=job.simulation.default_scenarios,
        picard_sweeps=funding.sweeps if funding.scheme == "picard" else 0,
        is_accurate=job.simulation.is_accurate,
    )
