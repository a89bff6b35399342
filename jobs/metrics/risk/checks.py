"""Checks the job's `risk` block."""

from itertools import pairwise

from xva_cluster._xva.dates.clock import SAME_TIME

from ...config.load import LoadedJob
from ...config.problems import JobProblems
from ...config.times import years
from .settings import RUN_ON_ONLY, RiskSettings

MOST_INSTRUMENTS = 2000  # a hedge's fit decomposes their covariance
_FEWEST_IN_TAIL = 5
_LARGEST_LINEAR_MOVE = 0.05


def check_risk(loaded: LoadedJob, problems: JobProblems) -> None:
    spec = loaded.job.risk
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


def _check_horizons(loaded: LoadedJob) -> None:
    ordered = sorted((years(text, loaded.clock), text) for text in loaded.job.risk.horizons)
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
    spec = settings.spec
    counts = {"risk.paths": settings.paths} if set(spec.proxies) != {"nested"} else {}
    counts |= {"risk.nested.paths": settings.nested_paths} if "nested" in spec.proxies else {}
    level, key = max((spec.var_level, "var_level"), (spec.es_level, "es_level"))
    least = round(_FEWEST_IN_TAIL / (1 - level))
    for name in (name for name, count in counts.items() if count < least):
        problems.add(["risk", key], f"too few scenarios lie beyond {level:g}; set {name} to at least {least:,}")
