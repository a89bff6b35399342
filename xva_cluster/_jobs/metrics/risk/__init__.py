"""CVA's risk over a horizon, and its static hedges."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import Field

from xva_cluster._jobs.amounts import with_error
from xva_cluster._jobs.metrics.metric import Heading, Metric, Need, TextTable
from xva_cluster._jobs.spec.fields import Level, OneOrMany, Rate, Section, Time
from xva_cluster._jobs.stages.findings import Findings

if TYPE_CHECKING:
    from xva_cluster._jobs.report.tables import Part
    from xva_cluster._jobs.runs.folder import RunFolder
    from xva_cluster._jobs.runs.split import Split
    from xva_cluster._jobs.spec.load import LoadedJob
    from xva_cluster._jobs.spec.problems import JobProblems
    from xva_cluster._jobs.stages.base_run import BaseRun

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
        from xva_cluster._jobs.metrics.risk.checks import check_risk

        check_risk(loaded, problems)

    def need(self, loaded: LoadedJob, split: Split, workers: int) -> Need:
        from xva_cluster._jobs.metrics.risk.needs import risk_need

        return risk_need(loaded, split, workers)

    def compute(self, run: BaseRun) -> Findings:
        from xva_cluster._jobs.metrics.risk.stage import risk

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
        from xva_cluster._jobs.metrics.risk.report import parts

        return parts(entry, folder)
