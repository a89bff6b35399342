"""The one list of metrics. The job's schema, its checks, the run, the terminal and the report all read it."""

from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from ..config.schema.job import DEFAULT_METRICS, Job
from ..inputs.fields import OneOrMany
from .adjustments import ADJUSTMENTS
from .basel import Basel
from .cds_hedge import CdsHedge
from .deep_xva import DeepXva
from .exposure import Allocation, Exposure
from .metric import Metric
from .risk import Risk
from .sensitivities import MarketSensitivities, ParameterSensitivities
from .wrong_way import WrongWay

# Metrics run in this order, so one that reads the results of another comes after it.
METRICS: tuple[type[Metric], ...] = (
    Exposure,
    *ADJUSTMENTS,
    Allocation,
    Basel,
    ParameterSensitivities,
    MarketSensitivities,
    Risk,
    CdsHedge,
    DeepXva,
    WrongWay,
)


def _job_schema() -> type[Job]:
    """Extend the job's keys with the metrics' names and their blocks of settings."""
    name: Any = Literal.__getitem__(tuple(metric.name for metric in METRICS))  # pyright: ignore[reportAttributeAccessIssue]
    fields: dict[str, Any] = {
        "metrics": (Annotated[list[name], OneOrMany], Field(default=DEFAULT_METRICS, min_length=1)),
        **{metric.key: (metric, metric()) for metric in METRICS if metric.key},
    }
    schema = create_model("JobWithMetrics", __base__=Job, __module__=__name__, **fields)
    schema.registry = METRICS
    return schema


JobWithMetrics = _job_schema()
