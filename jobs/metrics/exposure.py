"""The metrics that are read straight from the paths: exposure profiles, and CVA by trade."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..config.schema.job import Feature, Job, MetricSpec
from ..findings import Findings
from .adjustments import Cva
from .metric import Metric

if TYPE_CHECKING:
    from ..engine.engine import Engine


class Exposure(Metric):
    """Every run has its exposure profiles, so this metric asks for nothing more."""

    name = "exposure"


class Allocation(Metric):
    """This allocates each netting set's CVA to its trades. The simulation does that, and this lays out the table."""

    name = "allocation"
    features = Feature.TRADE_VALUES

    def builds_on(self, job: Job) -> Sequence[type[MetricSpec]]:
        return (Cva,)

    def compute(self, engine: Engine) -> Findings:
        assert engine.aggregates.allocated_cva is not None
        cva, error = engine.aggregates.allocated_cva
        trades = engine.tables["npv"][["trade_id", "netting_set"]]
        return Findings(tables={self.name: trades.assign(cva=cva, cva_stderr=error)})
