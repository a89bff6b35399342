"""The one list of metrics. The job's schema, the checks, the run, the terminal and the report all read it."""

from ..inputs.fields import Section
from .basel import Basel
from .cds_hedge import CdsHedge
from .deep_xva import DeepXva
from .market_sensitivities import MarketSensitivities
from .metric import Metric
from .risk import Risk
from .sensitivities import ParameterSensitivities
from .wrong_way import WrongWay


class MetricBlocks(Section):
    """A line for each metric, in the order in which they run, under the job key of its settings."""

    basel: Basel = Basel()
    sensitivities: ParameterSensitivities = ParameterSensitivities()
    instruments: MarketSensitivities = MarketSensitivities()
    risk: Risk = Risk()
    cds_hedge: CdsHedge = CdsHedge()
    deep_xva: DeepXva = DeepXva()
    wrong_way: WrongWay = WrongWay()


METRICS: dict[str, type[Metric]] = {key: type(block) for key, block in MetricBlocks()}  # by job key
