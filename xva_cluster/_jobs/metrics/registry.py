"""The one list of metrics. The job's schema, the checks, the run, the terminal and the report all read it."""

from xva_cluster._jobs.metrics.basel import Basel
from xva_cluster._jobs.metrics.cds_hedge import CdsHedge
from xva_cluster._jobs.metrics.deep_xva import DeepXva
from xva_cluster._jobs.metrics.market_sensitivities import MarketSensitivities
from xva_cluster._jobs.metrics.metric import Metric
from xva_cluster._jobs.metrics.risk import Risk
from xva_cluster._jobs.metrics.sensitivities import ParameterSensitivities
from xva_cluster._jobs.metrics.wrong_way import WrongWay
from xva_cluster._jobs.spec.fields import Section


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
