"""What a metric provides. docs/extending/metric.md has examples.

Every job imports every metric's class, so a method imports whatever is slow to load when it is called.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from ..config.load import LoadedJob
from ..config.problems import JobProblems
from ..config.schema.job import Job, MetricSpec
from ..display.tables import SectionTable, Term
from ..findings import Findings

if TYPE_CHECKING:
    from ..engine.engine import Engine
    from ..runs.folder import RunFolder
    from ..runs.split import Split


class Heading(NamedTuple):
    """A section of the report has one heading. Metrics with the same heading share the section."""

    anchor: str
    link: str
    title: str


class TextTable(NamedTuple):
    """This is a table for the terminal, with its figures already formatted."""

    headings: list[str]
    rows: list[list[str]]  # each a name and then its figures
    more: int = 0  # rows left out


class Need(NamedTuple):
    """These are estimates, in bytes, of what a metric takes beyond simulating."""

    worker: float = 0  # at its peak, beyond an idle worker's
    remedy: str = ""  # what to change if that is over the job's budget
    disk: float = 0
    runs_variants: bool = False  # whether it revalues changes, one at a time, each with a store of its own


class Metric(MetricSpec):
    """A metric's methods are called in the order below, after those of `MetricSpec`. Any of them may be left out."""

    terms: ClassVar[dict[str, Term]] = {}  # the report's words for each figure that it gives the portfolio
    heading: ClassVar[Heading | None] = None

    def prepared(self, loaded: LoadedJob, problems: JobProblems) -> LoadedJob:
        """Return the job with whatever the checks of later metrics take from this one."""
        return loaded

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        """Add to `problems` what makes the job impossible, and to `loaded.notes` what the user should know."""

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        """Estimate the memory and the disk that the metric takes, with the book split this way over so many workers."""
        return Need()

    def compute(self, engine: Engine) -> Findings:
        """Return what the metric adds to the results, once the engine has valued the job.

        This is called again after a fault, so keep the results of long tasks in `engine.context.checkpoints`.
        """
        return Findings()

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> Sequence[TextTable | str]:
        """Return tables and lines for the terminal, from the metric's entry in summary.json."""
        return []

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[SectionTable]:
        """Return the tables under its `heading`, from its entry in summary.json and the run's CSV files."""
        return []


class Adjustment(Metric):
    """The engine itself computes an adjustment, so scenarios, what-ifs and sensitivities all give its change.

    It is either a `path_sum`, or a part of the backward scheme for funding and capital.
    """

    rests_on_fits: ClassVar[bool] = False  # if so, a second difference of it is mostly the noise of training

    def is_charged(self, job: Job) -> bool:
        """Return whether a new trade's funds transfer price includes the change in this adjustment."""
        return False


def selected_metrics(job: Job) -> list[Metric]:
    """Return the metrics that the job computes, in the order in which they run."""
    return [metric for metric in job.selected if isinstance(metric, Metric)]


def selected_adjustments(job: Job) -> list[Adjustment]:
    """Return the adjustments that the job computes, including those that its metrics build on."""
    return [metric for metric in job.selected if isinstance(metric, Adjustment)]
