"""The job's `deep_xva` block, its checks, and the memory that the deep solver takes."""

from pydantic import Field

from ...config.load import LoadedJob
from ...config.problems import JobProblems, suggestion
from ...inputs.fields import Name, Section
from ...runs.split import PATH_MULTIPLE, Split, tiles_of
from ..metric import Need

_MOST_FACTORS = 16  # that the networks see, and that get a direction of their own
_BLOCK_BYTES = 150 * 10**6  # a block of paths as it is simulated, with its moves
_REMEDY = "Use more workers, or fewer steps or deep_xva.paths"


class DeepXvaSpec(Section):
    netting_set: Name | None = None
    paths: int = Field(default=16384, ge=1024, le=2**24)
    fresh_paths: int = Field(default=32768, ge=1024, le=2**28)
    updates: int = Field(default=128, ge=1, le=10**6)


def check_deep_xva(loaded: LoadedJob, problems: JobProblems) -> None:
    name = loaded.job.block(DeepXvaSpec).netting_set
    known = loaded.book.parties.netting_sets
    keys = ["deep_xva", "netting_set"]
    if name is None and len(known) > 1:
        problems.add(keys, f"missing; deep_xva solves for one of the {len(known)} sets: {suggestion('', known)}")
    elif name is not None and name not in known:
        problems.add(keys, f"{name} is not a netting set with trades; {suggestion(name, known)}")


def set_position(loaded: LoadedJob) -> int:
    """Return the position in the book of the netting set to solve for."""
    name = loaded.job.block(DeepXvaSpec).netting_set
    return 0 if name is None else loaded.book.parties.netting_sets.index(name)


def deep_xva_need(loaded: LoadedJob, split: Split, workers: int) -> Need:
    """Estimate a worker's memory. It holds the features and the directions' moves of its paths, at every step."""
    market = loaded.market
    position = set_position(loaded)
    # The factors are the rates, FX rates and equities, and the intensities of the counterparty and the bank.
    factors = 2 * len(market.currencies) - 1 + len(market.two_factor_currencies) + len(market.equities) + 2
    has_csa = position in loaded.book.csas
    features = 3 + has_csa + min(factors, _MOST_FACTORS)
    directions = 1 + has_csa + min(factors, _MOST_FACTORS)
    paths = -(-tiles_of(loaded.job.block(DeepXvaSpec).paths) // workers) * PATH_MULTIPLE
    # Both are held twice as they are joined, and the features once more as they are standardised.
    held = 4 * (3 * features + 2 * directions) * (len(loaded.times) - 1) * paths
    part = next(sets for sets in split.parts if position in sets)
    return Need(held + _BLOCK_BYTES + split.costs.simulating(PATH_MULTIPLE)[part.start : part.stop].sum(), _REMEDY)
