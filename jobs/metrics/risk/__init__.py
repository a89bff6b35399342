"""CVA's risk over a horizon, and its static hedges."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import Field

from ...amounts import with_error
from ...findings import Findings
from ...inputs.fields import Level, OneOrMany, Rate, Section, Time
from ..metric import Heading, Metric, Need, TextTable

if TYPE_CHECKING:
    from ...config.load import LoadedJob
    from ...config.problems import JobProblems
    from ...report.tables import Part
    from ...runs.folder import RunFolder
    from ...runs.split import Split
    from ...stages.base_run import BaseRun

Mode = Literal["run_on", "run_off"]
ProxyName = Literal["network", "least_squares", "taylor", "nested"]
HedgeName = Literal["bump", "ple", "ec", "ls"]


class RiskNestedSpec(Section):
    """From each of `paths` fresh scenarios, `inner` futures."""

    paths: int | None = Field(default=None, ge=256, le=2**22)
    inner: int = Field(default=32, ge=2, le=2**20)


class Risk(Metric):
    name = "risk"
    heading = Heading("risk", "Risk", "CVA risk and hedges")
    builds_on = ("sensitivities", "market_sensitivities")
    needs_whole_book = True
    trains = True

    horizons: Annotated[list[Time], OneOrMany] = Field(default=["1M"], min_length=1, max_length=16)
    modes: Annotated[list[Mode], OneOrMany] = Field(default=list(get_args(Mode)), min_length=1)
    proxies: Annotated[list[ProxyName], OneOrMany] = Field(default=list(get_args(ProxyName)), min_length=1)
    hedges: Annotated[list[HedgeName], OneOrMany] = Field(default=list(get_args(HedgeName)))
    var_level: Level = 0.99
    es_level: Level = 0.975
    paths: int | None = Field(default=None, ge=256, le=2**24)
    parameter_volatility: Annotated[Rate, Field(ge=0, le=0.2)] = 0.01
    nested: RiskNestedSpec = RiskNestedSpec()

    def check(self, loaded: LoadedJob, problems: JobProblems) -> None:
        from .checks import check_risk

        check_risk(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        from .needs import risk_need

        return risk_need(loaded, split, workers)

    def compute(self, run: BaseRun) -> Findings:
        from .stage import risk

        with run.stages.stage("risk") as stage:
            return risk(run, stage)

    @staticmethod
    def terminal_parts(entry: Mapping[str, Any]) -> list[TextTable]:
        rows = [
            [f"{row['mode']}, {row['horizon']:.3g}y, {row['proxy']}"]
            + [with_error(row[name], row[f"{name}_stderr"]) for name in ("var", "es")]
            for row in entry["measures"]
        ]
        return [TextTable(["CVA risk", f"VaR {100 * entry['var_level']:g}%", f"ES {100 * entry['es_level']:g}%"], rows)]

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        from .report import parts

        return parts(entry, folder)
