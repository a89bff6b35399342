"""The memory that the deep solver takes."""

from ...config.load import LoadedJob
from ...runs.split import PATH_MULTIPLE, Split, tiles_of
from ..metric import Need
from .checks import set_position

_MOST_FACTORS = 16  # that the networks see, and that get a direction of their own
_BLOCK_BYTES = 150 * 10**6  # a block of paths as it is simulated, with its moves
_REMEDY = "Use more workers, or fewer steps or deep_xva.paths"


def deep_xva_need(loaded: LoadedJob, split: Split, workers: int) -> Need:
    """A worker holds the features and the directions' moves of its training paths, at every step."""
    market = loaded.market
    position = set_position(loaded)
    # The rates, FX rates and equities, and the intensities of the counterparty and the bank.
    factors = 2 * len(market.currencies) - 1 + len(market.two_factor_currencies) + len(market.equities) + 2
    has_csa = position in loaded.book.csas
    features = 3 + has_csa + min(factors, _MOST_FACTORS)
    directions = 1 + has_csa + min(factors, _MOST_FACTORS)
    paths = -(-tiles_of(loaded.job.deep_xva.paths) // workers) * PATH_MULTIPLE
    # Both are held twice as they are joined, and the features once more as they are standardised.
    held = 4 * (3 * features + 2 * directions) * (len(loaded.times) - 1) * paths
    part = next(sets for sets in split.parts if position in sets)
    return Need(held + _BLOCK_BYTES + split.costs.simulating(PATH_MULTIPLE)[part.start : part.stop].sum(), _REMEDY)
