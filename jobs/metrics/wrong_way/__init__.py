"""Wrong-way risk: each adjustment with credit correlated with the market, beside the independent case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from ...amounts import figure_text
from ...findings import Findings
from ...inputs.fields import Intensity, Name, OneOrMany, Section, Volatility
from ..metric import Heading, Metric, Need, TextTable

if TYPE_CHECKING:
    from ...config.load import LoadedJob
    from ...config.problems import JobProblems
    from ...report.tables import Part
    from ...runs.folder import RunFolder
    from ...runs.split import Split
    from ...stages.base_run import BaseRun

Scale = Annotated[float, Field(ge=-100, le=100)]  # of the correlations


class ProcessSpec(Section):
    """A CIR process for a name that the run treats as a curve. By default it starts and stays at the lowest rate."""

    mean_reversion: float = Field(ge=0, le=10)
    volatility: Volatility
    intensity: Intensity | None = None
    long_run: Intensity | None = None


class WrongWay(Metric):
    name = "wrong_way"
    heading = Heading("wrong-way", "Wrong way", "Wrong-way risk")
    needs_cva = True

    method: Annotated[list[Literal["simulation", "drift"]], OneOrMany] = Field(default=["simulation"], min_length=1)
    correlations: list[tuple[str, str, Annotated[float, Field(ge=-1, le=1)]]] = Field(default_factory=list)
    cir: dict[Name, ProcessSpec] = Field(default_factory=dict)  # by name or pattern
    scales: Annotated[list[Scale], OneOrMany] = Field(default=[1.0], min_length=1, max_length=32)

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        from .checks import check_wrong_way

        check_wrong_way(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        return Need(runs_variants="simulation" in self.method)

    def compute(self, run: BaseRun) -> Findings:
        from .stage import wrong_way

        with run.stages.stage("wrong_way") as stage:
            return wrong_way(run, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[TextTable]:
        names = ("independent", "correlated", "effect")
        rows = [
            [f"{own['metric'].upper()}, {own['method']}" + f" x {own['scale']:g}" * (own["scale"] != 1)]
            + [figure_text(own[name]) for name in names]
            for own in entry["figures"]
        ]
        return [TextTable(["Wrong-way risk", *map(str.capitalize, names)], rows)]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        from .report import parts

        return parts(entry, folder)
