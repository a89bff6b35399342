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
    """A stress scenario is the job and the market after its shocks, and the counterparties that it defaults."""

    name: str
    job: Job  # with the shocked numbers, and an empty `scenarios` block
    market: Market
    defaults: tuple[str, ...]  # counterparties that default at once
    shocks: list[str]  # a description of each, for the printout and the report
    moves_values: bool  # False if only credit, recoveries or funding spreads changed, so trade values stay


def build_scenarios(
    job: Job,
    clock: Clock,
    times: Floats,
    counterparties: Sequence[str],
    problems: JobProblems,
    base: Market | None = None,
) -> tuple[list[Scenario], list[str]]:
    """Return the scenarios that can run, and notes on them.

    The job must be valid. Passing its market as `base` saves building that again.
    """
    if not job.scenarios:
        return [], []
    base = base or build_market(job, clock, problems)
    without_scenarios = job.model_copy(update={"scenarios": {}})
    scenarios = []
    names_by_note: dict[str, list[str]] = defaultdict(list)
    for name, spec in job.scenarios.items():
        builder = _ScenarioBuilder(name, without_scenarios, clock, problems)
        if scenario := builder.build(spec, base, times, counterparties):
            scenarios.append(scenario)
        for note in dict.fromkeys(builder.notes):
            names_by_note[note].append(name)
    notes = []
    for note, names in names_by_note.items():
        noun = "Scenarios" if len(names) > 1 else "Scenario"
        notes.append(f"{noun} {some_of(names)}: {note}.")
    return scenarios, notes


class _ScenarioBuilder(JobProblems):
    """This builds one scenario.

    It stands in for the job's `JobProblems` while the shocked market is built, so that each problem of that market is
    reported at the shocks that caused it.
    """

    def __init__(self, name: str, job: Job, clock: Clock, problems: JobProblems) -> None:
        self.name = name
        self.job = job
        self.clock = clock
        self.problems = problems
        self.shocks: list[Shock] = []
        self.notes: list[str] = []
        self.errors = 0

    def build(self, spec: ScenarioSpec, base: Market, times: Floats, counterparties: Sequence[str]) -> Scenario | None:
        """Return the scenario, or None if it has a problem or nothing to act on."""
        unmatched = self._read_shocks(spec)
        defaults = self._defaults(spec.default, counterparties)
        if self.errors:
            return None
        if unmatched:
            outcome = "so that part is left out" if self.shocks or defaults else "so the scenario is skipped"
            self.notes.append(f"this job has nothing for {' or '.join(unmatched)} to act on, {outcome}")
        if not self.shocks and not defaults:
            return None
        try:
            job, changed = shocked(self.job, self.shocks, self.clock)
        except RangeError as error:
            self._blame([shock for shock in self.shocks if error.number in shock.selection.values], str(error))
            return None
        market = rebuild_market(job, self.job, base, self.clock, self)
        if moved := {name for name, credit in market.credit.items() if credit is not base.credit[name]}:
            drivers = (*credit_drivers(base, counterparties, None), job.bank or "")
            with self.at("market"):
                check_steps(market, [name for name in drivers if name in moved], times)
        if self.errors:
            return None
        self.notes += [*missed_notes(self.shocks), *side_effect_notes(job, self.shocks, changed)]
        descriptions = [str(shock) for shock in self.shocks]
        if defaults:
            descriptions.append(f"default of {some_of(defaults)}")
        moves_values = any(key.section not in ("credit", "funding") for key in changed)
        return Scenario(self.name, job, market, defaults, descriptions, moves_values)

    def add(self, keys: Keys, message: str) -> None:
        """Record a problem at these keys of the shocked market, under the shocks that moved that entry."""

        def hits(key: Key) -> bool:
            return key.section == keys[1] and (key.section == "correlations" or key.name == keys[2])

        if self.errors >= _MOST_ERRORS:
            return
        causes = [shock for shock in self.shocks if len(keys) > 1 and any(map(hits, shock.selection.values))]
        self._blame(causes, f"{'.'.join(map(str, keys))}: {message}")

    def _blame(self, causes: list[Shock], message: str) -> None:
        """Record a problem under the shocks that caused it or, if those are not known, under them all."""
        causes = causes or self.shocks
        if len(causes) == 1:
            self._refuse([causes[0].kind, causes[0].pattern], f"after this shock, {message}")
        else:
            self._refuse([], f"after {' and '.join(map(str, causes))}, {message}")

    def _refuse(self, keys: Keys, message: str) -> None:
        self.errors += 1
        self.problems.add(["scenarios", self.name, *keys], message)

    def _read_shocks(self, spec: ScenarioSpec) -> list[str]:
        """Add the scenario's shocks. If it is optional, return the patterns that have nothing to act on."""
        unmatched = []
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
                        unmatched.append(pattern)
                    else:
                        self._refuse([kind, pattern], f"matches nothing: {error}")
                except ValueError as error:
                    self._refuse([kind, pattern], str(error))
        return unmatched

    def _defaults(self, names: Sequence[str], counterparties: Sequence[str]) -> tuple[str, ...]:
        """Return the counterparties that default. A common shock stands for its members that have trades."""
        credit = self.job.market.credit
        traded = set(counterparties)
        defaulted: list[str] = []
        for position, name in enumerate(names):
            members = credit[name].members if name in credit else []
            if name == self.job.bank:
                self._refuse(["default", position], f"{name!r} is the bank itself; name a counterparty")
            elif name not in credit:
                advice = suggestion(name, counterparties)
                self._refuse(["default", position], f"{name!r} is not a counterparty; {advice}")
            elif traded_members := [member for member in members or [name] if member in traded]:
                defaulted += traded_members
            else:
                cause = "no member with trades" if members else "no trades"
                self._refuse(["default", position], f"{name!r} has {cause}, so its default changes nothing; remove it")
        return tuple(dict.fromkeys(defaulted))
