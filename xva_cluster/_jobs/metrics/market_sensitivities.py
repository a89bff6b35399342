"""CVA's sensitivities to the instruments' values, from those to the parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from xva_cluster._jobs.metrics.metric import Metric
from xva_cluster._jobs.metrics.sensitivities import ParameterSensitivities
from xva_cluster._jobs.spec.instrument_schema import InstrumentsSpec
from xva_cluster._jobs.stages.findings import Findings

if TYPE_CHECKING:
    from xva_cluster._jobs.report.tables import Part
    from xva_cluster._jobs.runs.folder import RunFolder
    from xva_cluster._jobs.spec.load import LoadedJob
    from xva_cluster._jobs.spec.problems import JobProblems
    from xva_cluster._jobs.stages.base_run import BaseRun
    from xva_cluster._xva.sensitivities.instruments import Instruments

_WORDS = {"bond": "bond", "fx_forward": "FX forward", "equity_forward": "forward", "cds": "CDS"}
INSTRUMENT_COLUMNS = ("instrument", "underlying", "maturity")


class MarketSensitivities(InstrumentsSpec, Metric):
    """Maturities that are left out follow each model."""

    name = "market_sensitivities"
    heading = ParameterSensitivities.heading
    builds_on = ("sensitivities",)

    def prepared(self, loaded: LoadedJob, problems: JobProblems) -> LoadedJob:
        from xva_cluster._jobs.spec.instruments import build_calibration

        calibration = build_calibration(loaded, problems)
        problems.raise_any()
        return replace(loaded, calibration=calibration)

    def compute(self, run: BaseRun) -> Findings:
        import pandas as pd

        from xva_cluster._xva.statistics import mean_and_error

        if self.name not in run.loaded.job.metrics:  # another metric needs only the calibration
            return Findings()
        calibration = run.loaded.calibration
        assert calibration is not None
        instruments = calibration.instruments
        value, stderr = mean_and_error(calibration.positions(run.passed_on["sensitivities"]["cva"]))
        table = pd.DataFrame({"metric": "cva", **instrument_columns(instruments), "value": value, "stderr": stderr})
        entry = {
            "instruments": len(instruments),
            "by_instrument": dict(Counter(instruments.kinds)),
            "parameters": len(calibration.parameters),
            "cds_loss": self.cds_loss,
        }
        return Findings({self.name: entry}, {self.name: table})

    @staticmethod
    def report_parts(entry: Mapping[str, Any], folder: RunFolder) -> list[Part]:
        import polars as pl

        from xva_cluster._jobs.report.sources import read_columns
        from xva_cluster._jobs.report.tables import MOST_ROWS, Column, Part, Table, row_cell

        rows = read_columns(folder, "market_sensitivities", (*INSTRUMENT_COLUMNS, "value", "stderr"))
        shown = rows.sort(pl.col("value").abs(), descending=True, maintain_order=True)[:MOST_ROWS]
        cells = [(instrument_label(row), [row_cell(row, "value")]) for row in shown.iter_rows(named=True)]
        table = ("CVA by instrument", "through the calibration", "Instrument", [Column("Notional")], cells)
        reading = "The notional to buy so that its price moves as CVA does, with volatilities held still."
        return [Part(Table(*table, len(rows) - len(shown), "market_sensitivities.csv"), reading)]


def instrument_columns(instruments: Instruments) -> dict[str, Any]:
    values = (instruments.kinds, instruments.underlyings, instruments.maturities)
    return dict(zip(INSTRUMENT_COLUMNS, values, strict=True))


def instrument_label(row: Mapping[str, Any]) -> str:
    return f"{row['underlying']} {_WORDS[row['instrument']]} {row['maturity']:.3g}y"
