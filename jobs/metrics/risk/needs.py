"""The memory and disk that the risk stage takes."""

from xva_cluster._xva.learning.settings import BATCH_HEADS

from ...config.load import LoadedJob
from ...runs.split import Split
from ..metric import Need
from .settings import RiskSettings, block_paths

_REMEDY = "Use fewer risk.paths or instruments.names, or a smaller simulation.block_paths"


def risk_need(loaded: LoadedJob, split: Split, workers: int) -> Need:
    """The disk holds the labels and each mode's tables."""
    settings = RiskSettings.of(loaded)
    market = loaded.market
    names = len(loaded.book.parties.counterparties)
    paths = settings.paths
    block = block_paths(loaded, split, settings.paths)
    spec = loaded.job.risk
    factors = 2 * len(market.currencies) + len(market.equities)
    # A block's paths and the scenarios' own past, which also holds the state.
    past = settings.times.searchsorted(settings.horizons[-1]) / len(settings.times)
    simulating = (split.costs.simulating(block).sum() + 4 * factors * len(settings.times) * block) * (1 + 2 * past)
    # A fit holds its share of the features twice, and a batch of hidden layers. A hedge is fitted by one worker.
    per_path = 14 * names + 4 * factors + min(names, BATCH_HEADS) * (5 + 2 * sum(loaded.training.hidden[-1:]))
    fitting = 4 * per_path * max(paths / workers, block)
    instruments = len(loaded.calibration.instruments) if loaded.calibration and spec.hedges else 0
    hedging = instruments * (12 * paths + 24 * block + 80 * instruments) + 160 * paths
    disk = len(settings.modes) * (4 * names * paths * len(settings.horizons) + split.costs.tables.sum())
    return Need(simulating + max(fitting, hedging), _REMEDY, disk)
