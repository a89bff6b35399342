"""The valuation adjustments. Their equations are in xva/adjustments, and in docs/methods/adjustments.md.

CVA, DVA, FCA, FBA and MVA are each the mean of a `path_sum`. FVA, KVA and EC come from the backward scheme, which runs
if a metric has `Feature.FUNDING_AND_CAPITAL`.
"""

from collections.abc import Sequence
from typing import ClassVar

from xva_cluster._xva.adjustments import path_sums

from ..config.problems import JobProblems
from ..config.schema.job import Feature, Job, MetricSpec
from ..display.tables import Term
from .metric import Adjustment


class Cva(Adjustment):
    name = "cva"
    features = Feature.CVA
    terms: ClassVar = {
        "cva": Term(
            "CVA",
            "Expected loss from counterparty defaults",
            "Each counterparty's is conditional on its being alive at that date; the portfolio's sums those that are.",
        )
    }

    def path_sum(self, job: Job) -> path_sums.PathSum:
        return path_sums.CvaSum()

    def is_charged(self, job: Job) -> bool:
        return True


class Dva(Adjustment):
    name = "dva"
    features = Feature.BANK_CREDIT
    terms: ClassVar = {"dva": Term("DVA", "Expected gain from the bank's own default")}

    def path_sum(self, job: Job) -> path_sums.PathSum:
        return path_sums.DvaSum()


class Fca(Adjustment):
    name = "fca"
    features = Feature.BANK_CREDIT
    terms: ClassVar = {"fca": Term("FCA", "Cost of funding positive exposure")}

    def check_settings(self, job: Job, problems: JobProblems) -> None:
        if self.name in job.metrics and job.funding.borrow_spread is None:
            problems.add(["funding", "borrow_spread"], "missing; FCA needs it")

    def path_sum(self, job: Job) -> path_sums.PathSum:
        return path_sums.FundingSum(job.funding.borrow_spread or 0.0, sign=1)

    def is_charged(self, job: Job) -> bool:
        """Charge FCA only if the job has no FVA, which covers the same cost."""
        return not job.has_funding_capital


class Fba(Adjustment):
    name = "fba"
    features = Feature.BANK_CREDIT
    terms: ClassVar = {"fba": Term("FBA", "Benefit of funding from negative exposure")}

    def check_settings(self, job: Job, problems: JobProblems) -> None:
        if self.name in job.metrics and job.funding.lend_spread is None:
            problems.add(["funding", "lend_spread"], "missing; FBA needs it")

    def path_sum(self, job: Job) -> path_sums.PathSum:
        return path_sums.FundingSum(job.funding.lend_spread or 0.0, sign=-1)


class Fva(Adjustment):
    name = "fva"
    features = Feature.FUNDING_AND_CAPITAL
    rests_on_fits = True
    terms: ClassVar = {"fva": Term("FVA", "Cost of funding the book, net of reserves and capital")}

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        """Return the reserves and the capital. They are sources of funding, so each enters FVA's equation."""
        return (Cva, Kva, Mva) if job.has_margin else (Cva, Kva)

    def is_charged(self, job: Job) -> bool:
        return True


class Kva(Adjustment):
    name = "kva"
    features = Feature.FUNDING_AND_CAPITAL
    rests_on_fits = True
    terms: ClassVar = {
        "kva": Term("KVA", "Cost of remunerating capital at risk"),
        "ec": Term("EC", "Economic capital: the expected shortfall of the loss over the capital horizon"),
    }

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        """Return FVA, as capital is held against a loss that includes the changes of FVA."""
        return (Fva,)

    def is_charged(self, job: Job) -> bool:
        return True


class Mva(Adjustment):
    name = "mva"
    features = Feature.MARGIN_COST
    rests_on_fits = True
    terms: ClassVar = {"mva": Term("MVA", "Cost of funding initial margin")}

    def check_settings(self, job: Job, problems: JobProblems) -> None:
        if self.name in job.metrics and job.funding.borrow_spread is None and not job.bank:
            problems.add(["metrics"], "MVA needs a funding spread; set `bank`, or funding.borrow_spread")

    def notes(self, job: Job) -> Sequence[str]:
        return [] if job.has_margin else ["MVA is 0, as no netting set has an initial_margin."]

    def path_sum(self, job: Job) -> path_sums.PathSum:
        return path_sums.MvaSum()

    def is_charged(self, job: Job) -> bool:
        return True


# The registry includes this list. It stands here so that metrics such as the sensitivities can import it too.
ADJUSTMENTS: tuple[type[Adjustment], ...] = (
    Cva,
    Dva,
    Fca,
    Fba,
    Fva,
    Kva,
    Mva,
)
# A figure is an entry of the summary. Each adjustment gives the one of its name, and KVA gives `ec` as well.
ADJUSTMENT_OF = {figure: adjustment for adjustment in ADJUSTMENTS for figure in adjustment.terms}


def figure_name(figure: str) -> str:
    """Return what the report calls one of the adjustments' figures."""
    return ADJUSTMENT_OF[figure].terms[figure].name
