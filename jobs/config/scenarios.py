"""Builds each stress scenario's job and market, and says what its shocks leave out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.simulation.hazards import credit_drivers
from xva_cluster._xva.simulation.transition import check_steps

from .market.build import build_market, rebuild_market
from .market.keys import Key, NoMatchError, RangeError, select
from .problems import JobProblems, Keys, some_of, suggestion
from .schema.job import Job
from .schema.scenarios import ScenarioSpec
from .shocks import Shock, missed_notes, scale_of, shift_of, shocked, side_effect_notes, twist_of

_MOST_ERRORS = 3  # of one scenario's market, as one shock can break thousands of curves


@dataclass(frozen=True)
class Scenario:
    name: str
    job: Job  # with the shocked numbers, and no scenarios of its own
    market: Market
    defaults: tuple[str, ...]  # counterparties that default at once
    shocks: list[str]  # for people
    moves_values: bool  # False if only credit, recoveries or funding spreads changed, so trade values stay


def build_scenarios(
    job: Job,
    clock: Clock,
    times: Floats,
    counterparties: Sequence[str],
    problems: JobProblems,
    base: Market | None = None,
) -> tuple[list[Scenario], list[str]]:
    """The scenarios that can run, and notes. The job must be valid; `base` saves building its market again."""
    if not job.scenarios:
        return [], []
    base = base or build_market(job, clock, problems)
    plain = job.model_copy(update={"scenarios": {}})
    scenarios = []
    noted: dict[str, list[str]] = defaultdict(list)
    for name, spec in job.scenarios.items():
        builder = _Builder(name, plain, clock, problems)
        if scenario := builder.build(spec, base, times, counterparties):
            scenarios.append(scenario)
        for note in dict.fromkeys(builder.notes):
            noted[note].append(name)
    return scenarios, [f"Scenario{'s' * (len(names) > 1)} {some_of(names)}: {note}." for note, names in noted.items()]


class _Builder(JobProblems):
    """One scenario. As a JobProblems, it moves each problem of the shocked market to the shocks that caused it."""

    def __init__(self, name: str, job: Job, clock: Clock, problems: JobProblems) -> None:
        self.name = name
        self.job = job
        self.clock = clock
        self.problems = problems
        self.shocks: list[Shock] = []
        self.notes: list[str] = []
        self.errors = 0

    def build(self, spec: ScenarioSpec, base: Market, times: Floats, counterparties: Sequence[str]) -> Scenario | None:
        idle = self._read_shocks(spec)
        defaults = self._defaults(spec.default, counterparties)
        if self.errors:
            return None
        if idle:
            outcome = "so that part is left out" if self.shocks or defaults else "so the scenario is skipped"
            self.notes.append(f"this job has nothing for {' or '.join(idle)} to act on, {outcome}")
        if not self.shocks and not defaults:
            return None
        try:
            job, changed = shocked(self.job, self.shocks, self.clock)
        except RangeError as error:
            self._blame([shock for shock in self.shocks if error.number in shock.selection.values], str(error))
            return None
        market = rebuild_market(job, self.job, base, self.clock, self)
        if moved := {name for name, own in market.credit.items() if own is not base.credit[name]}:
            drivers = (*credit_drivers(base, counterparties, None), job.bank or "")
            with self.at("market"):
                check_steps(market, [name for name in drivers if name in moved], times)
        if self.errors:
            return None
        self.notes += [*missed_notes(self.shocks), *side_effect_notes(job, self.shocks, changed)]
        shocks = [*map(str, self.shocks), *([f"default of {some_of(defaults)}"] if defaults else [])]
        moves_values = any(key.section not in ("credit", "funding") for key in changed)
        return Scenario(self.name, job, market, defaults, shocks, moves_values)

    def add(self, keys: Keys, message: str) -> None:
        def hits(key: Key) -> bool:
            return key.section == keys[1] and (key.section == "correlations" or key.name == keys[2])

        if self.errors >= _MOST_ERRORS:
            return
        causes = [shock for shock in self.shocks if len(keys) > 1 and any(map(hits, shock.selection.values))]
        self._blame(causes, f"{'.'.join(map(str, keys))}: {message}")

    def _blame(self, causes: list[Shock], message: str) -> None:
        causes = causes or self.shocks
        if len(causes) == 1:
            self._refuse([causes[0].kind, causes[0].pattern], f"after this shock, {message}")
        else:
            self._refuse([], f"after {' and '.join(map(str, causes))}, {message}")

    def _refuse(self, keys: Keys, message: str) -> None:
        self.errors += 1
        self.problems.add(["scenarios", self.name, *keys], message)

    def _read_shocks(self, spec: ScenarioSpec) -> list[str]:
        """Returns the patterns of an optional scenario that have nothing to act on."""
        idle = []
        for kind, amounts in (("scale", spec.scale), ("shift", spec.shift)):
            for pattern, amount in amounts.items():
                try:
                    selection = select(self.job, pattern)
                    if isinstance(amount, dict):
                        self.shocks.append(twist_of(self.job, pattern, selection, amount, self.clock))
                    elif isinstance(amount, str):
                        self.shocks.append(shift_of(self.job, pattern, selection, amount))
                    else:
                        self.shocks.append(scale_of(pattern, selection, amount))
                except NoMatchError as error:
                    if spec.optional:
                        idle.append(pattern)
                    else:
                        self._refuse([kind, pattern], f"matches nothing: {error}")
                except ValueError as error:
                    self._refuse([kind, pattern], str(error))
        return idle

    def _defaults(self, names: Sequence[str], counterparties: Sequence[str]) -> tuple[str, ...]:
        credit = self.job.market.credit
        traded = set(counterparties)
        found: list[str] = []
        for position, name in enumerate(names):
            members = credit[name].members if name in credit else []
            if name == self.job.bank:
                self._refuse(["default", position], f"{name!r} is the bank itself; name a counterparty")
            elif name not in credit:
                advice = suggestion(name, counterparties)
                self._refuse(["default", position], f"{name!r} is not a counterparty; {advice}")
            elif own := [member for member in members or [name] if member in traded]:
                found += own
            else:
                cause = "no member with trades" if members else "no trades"
                self._refuse(["default", position], f"{name!r} has {cause}, so its default changes nothing; remove it")
        return tuple(dict.fromkeys(found))
