"""CVA's sensitivities to the instruments' values, from those to the parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..config.schema.instruments import InstrumentsSpec
from ..findings import Findings
from .metric import Metric
from .sensitivities import ParameterSensitivities

if TYPE_CHECKING:
    from xva_cluster._xva.risk.sensitivities.instruments import Instruments

    from ..config.load import LoadedJob
    from ..config.problems import JobProblems
    from ..report.tables import Part
    from ..runs.folder import RunFolder
    from ..stages.base_run import BaseRun

_WORDS = {"bond": "bond", "fx_forward": "FX forward", "equity_forward": "forward", "cds": "CDS"}
INSTRUMENT_COLUMNS = ("instrument", "underlying", "maturity")


class MarketSensitivities(InstrumentsSpec, Metric):
    """Maturities that are left out follow each model."""

    name = "market_sensitivities"
    heading = ParameterSensitivities.heading
    builds_on = ("sensitivities",)

    def prepared(self, loaded: LoadedJob, problems: JobProblems) -> LoadedJob:
        from ..config.instruments import build_calibration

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

        from ..report.sources import read_columns
        from ..report.tables import MOST_ROWS, Column, Part, Table, row_cell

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
