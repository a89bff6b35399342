"""What a metric provides. docs/extending/metric.md has an example.

Every job imports every metric's class, so a method imports whatever is slow to load when it is called.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from ..findings import Findings
from ..inputs.fields import Section

if TYPE_CHECKING:
    from ..config.load import LoadedJob
    from ..config.problems import JobProblems
    from ..config.schema.job import Job
    from ..findings import SetFigure
    from ..report.tables import Part
    from ..runs.folder import RunFolder
    from ..runs.split import Split
    from ..stages.aggregate import Aggregates
    from ..stages.base_run import BaseRun
    from ..stages.work import Work


class Heading(NamedTuple):
    """Of a section of the report. Metrics with the same heading share the section."""

    anchor: str
    link: str
    title: str


class TextTable(NamedTuple):
    headings: list[str]
    rows: list[list[str]]  # each a name and then its figures
    more: int = 0  # rows left out


class Need(NamedTuple):
    """Estimates, in bytes."""

    worker: float = 0  # at its peak, beyond an idle worker's
    remedy: str = ""  # what to change if that is over the job's budget
    disk: float = 0
    runs_variants: bool = False  # of the job, one at a time, each with a store of its own


class Metric(Section):
    """Its fields are its block of the job file. Its methods are called in the order below, and may be left out."""

    name: ClassVar[str]  # in the job's `metrics`, and the key of its entry in summary.json
    heading: ClassVar[Heading | None] = None
    builds_on: ClassVar[tuple[str, ...]] = ()  # metrics earlier in the registry, which then run too
    needs_cva: ClassVar[bool] = False
    trains: ClassVar[bool] = False  # networks of its own, by the job's `training` block
    needs_whole_book: ClassVar[bool] = False  # in one simulator, so that the book is not cut into parts

    def check_settings(self, job: Job, problems: JobProblems) -> None:
        """What can be refused before the trades are read. It is called even where the metric is not asked for."""

    def prepared(self, loaded: LoadedJob, problems: JobProblems) -> LoadedJob:
        """The job with whatever later metrics' checks take from this one."""
        return loaded

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        """Add to `problems` what makes the job impossible, and to `loaded.notes` what the user should know."""

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        """Beyond what simulating takes."""
        return Need()

    def set_figures(self, loaded: LoadedJob, work: Work, found: Aggregates) -> dict[str, SetFigure]:
        """By name, figures that add up over netting sets. They stand beside NPV and CVA wherever those are shown."""
        return {}

    def compute(self, run: BaseRun) -> Findings:
        """It is called again after a fault, so keep long tasks' results in `run.work.checkpoints`."""
        return Findings()

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> Sequence[TextTable | str]:
        """Tables and lines for the terminal, from its entry of summary.json."""
        return []

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        """The tables under its `heading`, from its entry of summary.json and the run's CSV files."""
        return []
