"""The job's `risk` block, its checks, and the horizons, grid, sizes and memory that follow from it."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import Field

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import SAME_TIME
from xva_cluster._xva.learning.settings import BATCH_HEADS
from xva_cluster._xva.risk.sensitivities.instruments import EQUITY_FORWARD, FX_FORWARD

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.times import years
from ...inputs.fields import Level, OneOrMany, Rate, Section, Time
from ...runs.split import PATH_MULTIPLE, Split, block_size, path_bytes, tiles_of
from ..metric import Need
from ..sensitivities.settings import SensitivitiesSpec, obstacles_to_partial

RUN_ON_ONLY = {"proxies": "taylor", "hedges": "ls"}
MOST_INSTRUMENTS = 2000  # a hedge's fit decomposes their covariance
_FEWEST_NESTED_PATHS = 1024
_MOST_NESTED_PATHS = 16384  # by default
_FEWEST_IN_TAIL = 5  # scenarios beyond the level of VaR and ES
_LARGEST_LINEAR_MOVE = 0.05  # relative, of the model constants; a larger one gets a note
_REMEDY = "Use fewer risk.paths or instruments.names, or a smaller simulation.block_paths"

Mode = Literal["run_on", "run_off"]
ProxyName = Literal["network", "least_squares", "taylor", "nested"]
HedgeName = Literal["bump", "ple", "ec", "ls"]


class RiskNestedSpec(Section):
    """Nested Monte Carlo simulates `inner` futures from each of `paths` fresh scenarios."""

    paths: int | None = Field(default=None, ge=256, le=2**22)
    inner: int = Field(default=32, ge=2, le=2**20)


class RiskSpec(Section):
    horizons: Annotated[list[Time], OneOrMany] = Field(default=["1M"], min_length=1, max_length=16)
    modes: Annotated[list[Mode], OneOrMany] = Field(default=list(get_args(Mode)), min_length=1)
    proxies: Annotated[list[ProxyName], OneOrMany] = Field(default=list(get_args(ProxyName)), min_length=1)
    hedges: Annotated[list[HedgeName], OneOrMany] = Field(default=list(get_args(HedgeName)))
    var_level: Level = 0.99
    es_level: Level = 0.975
    paths: int | None = Field(default=None, ge=256, le=2**24)
    parameter_volatility: Annotated[Rate, Field(ge=0, le=0.2)] = 0.01
    nested: RiskNestedSpec = RiskNestedSpec()


@dataclass(frozen=True)
class RiskSettings:
    """These are the job's `risk` settings, with their defaults and their times worked out."""

    spec: RiskSpec
    horizons: Floats  # rising, in years
    times: Floats  # the job's grid, with the horizons and the forwards' maturities before the last of them
    paths: int  # for training, and as many fresh; whole tiles
    nested_paths: int

    @classmethod
    def of(cls, loaded: LoadedJob) -> Self:
        spec = loaded.job.block(RiskSpec)
        times = loaded.times
        horizons = np.sort([years(text, loaded.clock) for text in spec.horizons])
        assert loaded.calibration is not None
        instruments = loaded.calibration.instruments
        forwards = instruments.maturities[np.isin(instruments.kinds, [FX_FORWARD, EQUITY_FORWARD])]
        for time in (*horizons, *np.unique(forwards[forwards < horizons[-1]])):
            if np.abs(times - time).min() > SAME_TIME:
                times = np.sort(np.append(times, time))
        paths = _whole_tiles(spec.paths or loaded.job.simulation.paths)
        nested = spec.nested.paths or min(max(paths // 16, _FEWEST_NESTED_PATHS), _MOST_NESTED_PATHS)
        return cls(spec, horizons, times, paths, _whole_tiles(nested))

    @property
    def modes(self) -> list[str]:
        return list(dict.fromkeys(self.spec.modes))

    def chosen(self, key: str, mode: str) -> list[str]:
        """Return those of the job's `proxies` or `hedges`, as `key` says, that apply in this mode."""
        names = dict.fromkeys(getattr(self.spec, key))
        return [name for name in names if mode == "run_on" or name != RUN_ON_ONLY[key]]

    def hedged_proxy(self, mode: str) -> str | None:
        """Return the proxy whose loss the hedges are fitted to and judged on, if there is one."""
        return next((name for name in self.chosen("proxies", mode) if name != "nested"), None)


def check_risk(loaded: LoadedJob, problems: JobProblems) -> None:
    spec = loaded.job.block(RiskSpec)
    _check_bumps(loaded, problems)
    _check_taylor(loaded, problems)
    if len(loaded.book.margin_sets):
        problems.add(
            ["metrics"],
            "`risk` cannot value initial margin, whose models hold only on the job's own grid and market; "
            "remove `risk`, or the netting sets' initial_margin",
        )
    for key, name in RUN_ON_ONLY.items():
        if key in spec.model_fields_set and name in getattr(spec, key) and "run_on" not in spec.modes:
            problems.add(["risk", key], f"{name} is for run_on only; remove it, or add run_on to risk.modes")
    with problems.at("risk", "horizons"):
        _check_horizons(loaded)
        settings = RiskSettings.of(loaded)
        _check_choices(settings, problems)
        _check_tails(settings, problems)
        if (move := spec.parameter_volatility * settings.horizons[-1] ** 0.5) > _LARGEST_LINEAR_MOVE:
            loaded.notes.append(
                f"risk.parameter_volatility moves the model constants by about {move:.0%} over the longest horizon. "
                "Their effect is taken to first order, which is rough for moves this large."
            )
    if spec.hedges and loaded.calibration and (count := len(loaded.calibration.instruments)) > MOST_INSTRUMENTS:
        problems.add(
            ["risk", "hedges"],
            f"{count:,} instruments are too many to fit a hedge with (at most {MOST_INSTRUMENTS:,}); list the "
            "counterparties that have CDS under instruments.names, or set `hedges: []`",
        )


def risk_need(loaded: LoadedJob, split: Split, workers: int) -> Need:
    """Estimate a worker's memory, and the disk that the labels and each mode's tables take."""
    settings = RiskSettings.of(loaded)
    market = loaded.market
    names = len(loaded.book.parties.counterparties)
    paths = settings.paths
    block = block_paths(loaded, split, settings.paths)
    spec = loaded.job.block(RiskSpec)
    factors = 2 * len(market.currencies) + len(market.equities)
    # A worker holds a block's paths, and the scenarios' past up to the horizon, with their state.
    past = settings.times.searchsorted(settings.horizons[-1]) / len(settings.times)
    simulating = (split.costs.simulating(block).sum() + 4 * factors * len(settings.times) * block) * (1 + 2 * past)
    # A fit holds its share of the features twice, and a batch of hidden layers. A hedge is fitted by one worker.
    per_path = 14 * names + 4 * factors + min(names, BATCH_HEADS) * (5 + 2 * sum(loaded.training.hidden[-1:]))
    fitting = 4 * per_path * max(paths / workers, block)
    instruments = len(loaded.calibration.instruments) if loaded.calibration and spec.hedges else 0
    hedging = instruments * (12 * paths + 24 * block + 80 * instruments) + 160 * paths
    disk = len(settings.modes) * (4 * names * paths * len(settings.horizons) + split.costs.tables.sum())
    return Need(simulating + max(fitting, hedging), _REMEDY, disk)


def block_paths(loaded: LoadedJob, split: Split, paths: int) -> int:
    """Return how many of `paths` scenarios go in a block, in whole tiles.

    The job's own blocks are a limit only if it sets their size or its memory, as a job of few paths has smaller blocks
    than memory asks for.
    """
    simulation = loaded.job.simulation
    is_free = not (simulation.block_paths or simulation.memory)
    most = block_size(paths, path_bytes(loaded, split.costs))
    return most if is_free else min(most, max(split.block_paths // PATH_MULTIPLE, 1) * PATH_MULTIPLE)


def _whole_tiles(paths: int) -> int:
    return tiles_of(paths) * PATH_MULTIPLE


def _check_bumps(loaded: LoadedJob, problems: JobProblems) -> None:
    """Require partial revaluation, as the scenarios are valued from the book's tables in the way that bumps are."""
    obstacles = obstacles_to_partial(loaded)
    if obstacles and not loaded.job.has_margin:
        problems.add(["metrics"], f"`risk` cannot yet value a book with {obstacles} in its scenarios; remove it")
    elif loaded.job.block(SensitivitiesSpec).method != "partial":
        problems.add(["sensitivities", "method"], "the `risk` metric needs the default, partial; remove this")


def _check_taylor(loaded: LoadedJob, problems: JobProblems) -> None:
    """Refuse the Taylor proxy for a name whose intensity it cannot move.

    That proxy moves a CIR process by the delta to its `intensity`, which a shift fitted anew would cancel.
    """
    job = loaded.job
    risk = job.block(RiskSpec)
    if "taylor" not in risk.proxies or "run_on" not in risk.modes:
        return
    for name in loaded.credit_drivers:
        spec = job.market.credit[name]
        if spec.is_random and (spec.has_curve or "intensity" not in spec.numbers):
            what = "shifted CIR" if spec.has_curve else f"{spec.model} model"
            advice = "set proxies: [network, least_squares, nested]"
            problems.add(["risk", "proxies"], f"taylor has no delta to the {what} of {name}; {advice}")
            return


def _check_horizons(loaded: LoadedJob) -> None:
    ordered = sorted((years(text, loaded.clock), text) for text in loaded.job.block(RiskSpec).horizons)
    end = loaded.times[-1]
    for time, text in ordered:
        if not SAME_TIME < time < end - SAME_TIME:
            raise ValueError(f"{text} is outside the simulation; choose a time after today and before {end:.4g} years")
    for (first, one), (second, other) in pairwise(ordered):
        if second - first <= 2 * SAME_TIME:
            raise ValueError(f"{one} and {other} are the same time; remove one")


def _check_choices(settings: RiskSettings, problems: JobProblems) -> None:
    for mode in settings.modes:
        if not settings.chosen("proxies", mode):
            problems.add(["risk", "proxies"], f"none of these works in {mode}; add network, or change risk.modes")
        elif settings.chosen("hedges", mode) and not settings.hedged_proxy(mode):
            problems.add(
                ["risk", "proxies"], f"hedges in {mode} need network or least_squares; add one, or set `hedges: []`"
            )


def _check_tails(settings: RiskSettings, problems: JobProblems) -> None:
    """Refuse a level that leaves too few scenarios in the tail."""
    spec = settings.spec
    counts = {}
    if set(spec.proxies) != {"nested"}:
        counts["risk.paths"] = settings.paths
    if "nested" in spec.proxies:
        counts["risk.nested.paths"] = settings.nested_paths
    level, key = max((spec.var_level, "var_level"), (spec.es_level, "es_level"))
    least = round(_FEWEST_IN_TAIL / (1 - level))
    for name, count in counts.items():
        if count < least:
            problems.add(["risk", key], f"too few scenarios lie beyond {level:g}; set {name} to at least {least:,}")
