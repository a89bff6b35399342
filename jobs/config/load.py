"""Joins a job's settings with its trades, its grid and its scenarios, and checks that they fit together."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.simulation.hazards import Bank, credit_drivers
from xva_cluster._xva.simulation.transition import check_steps
from xva_cluster._xva.trades.book import BookSummary

from ..errors import InputError
from ..findings import Flag
from ..inputs.headers import REFERENCE_NPV, header_key, split_unit
from .funding_capital import funding_spread
from .market.checks import spot_flags
from .netting import build_csas
from .notes import book_notes, margin_notes, option_notes, setting_notes
from .pricing import check_fitted
from .problems import JobProblems, suggestion
from .scenarios import Scenario, build_scenarios
from .schema.job import Job, is_trade_file
from .settings import Settings
from .times import grid, nearest_dates
from .trades.book import Trades, read_trades
from .trades.files import TradeTable, read_trade_tables
from .trades.rows import BatchMap, in_process
from .trades.words import KNOWN_COLUMNS, UNSUPPORTED

if TYPE_CHECKING:
    from xva_cluster._xva.risk.sensitivities.jacobian import Calibration

_TWIN_DATES = 10


@dataclass(frozen=True)
class Check:
    """These are the sizes of one out-of-sample check.

    At each of the `dates`, which are positions in the grid, it draws `paths` fresh states and `inner` continuations of
    each.
    """

    dates: tuple[int, ...]
    paths: int
    inner: int


@dataclass(frozen=True)
class LoadedJob(Settings):
    """A loaded job is a job's settings with its trades, time grid and scenarios, all checked and ready to run."""

    trades: Trades
    book: BookSummary
    times: Floats  # the simulation grid, in years from today
    fresh_paths: int  # the number of out-of-sample paths on which learned models are evaluated
    checks: dict[str, Check]  # twin and nested, where they have dates
    margin_check: Check | None
    scenarios: list[Scenario]
    notes: list[str]  # what is not an error but the user should know
    flags: list[Flag]  # what in the input may not be what the user means
    calibration: "Calibration | None" = None  # where the job has instruments

    @property
    def simulated_bank(self) -> Bank | None:
        """Return the bank if some result depends on its default intensity, and otherwise None."""
        job = self.job
        if job.bank and (job.needs_bank or _funds_at_credit_spread(job)):
            return Bank(job.bank, 1 - self.market.credit[job.bank].recovery, job.first_to_default)
        return None

    @property
    def credit_drivers(self) -> tuple[str, ...]:
        """Return the names under market.credit whose default intensities the run needs."""
        return credit_drivers(self.market, self.trades.parties.counterparties, self.simulated_bank)


def load_trade_files(settings: Settings, map_batches: BatchMap = in_process) -> LoadedJob:
    """Read the job's trade files, and return the loaded job. `map_batches` shares out the reading of a large book."""
    files = [file for key, file in settings.files.items() if is_trade_file(key)]
    trade_tables = [trade_table for file in files for trade_table in read_trade_tables(file, settings.job)]
    _check_mapping(settings, trade_tables)
    trades = read_trades(trade_tables, settings, map_batches)
    loaded = with_trades(settings, trades)
    local = [name for name, equity in loaded.market.equities.items() if equity.local]
    if loaded.book.margin_sets and local:
        message = (
            "initial margin takes the move over its period to be Gaussian; give a `volatility`, or drop the margin"
        )
        raise InputError(f"{settings.document.where(['market', 'equities', local[0], 'local_volatility'])}: {message}")
    return loaded


def _funds_at_credit_spread(job: Job) -> bool:
    """Return whether the job has a funding cost that follows the bank's default intensity."""
    _, bank_loss = funding_spread(job)
    return (job.has_funding_capital or job.has_mva) and bool(bank_loss)


def _check_mapping(settings: Settings, trade_tables: Sequence[TradeTable]) -> None:
    """Refuse a mapping to an unknown column, or a `reference_npv` that no file has. Either leaves a column unread."""
    options = settings.job.input
    problems = JobProblems(settings.document)
    unknown = [header for trade_table in trade_tables for header in trade_table.table.unknown]
    targets = {header_key(column) for column in (*KNOWN_COLUMNS, UNSUPPORTED)}
    for header, target in options.columns.items():
        if header_key(header) in map(header_key, unknown) and header_key(split_unit(target)[0]) not in targets:
            message = f"{target!r} is not a trade column; {suggestion(target, KNOWN_COLUMNS)}"
            problems.add(["input", "columns", header], message)
    if options.reference_npv and not any(REFERENCE_NPV in trade_table.table.columns for trade_table in trade_tables):
        message = f"no trade file has such a column; {suggestion(options.reference_npv, unknown)}"
        problems.add(["input", "reference_npv"], message)
    problems.raise_any()


def with_trades(
    settings: Settings, trades: Trades, shortest_horizon: float = 0.0, elsewhere: Collection[str] = ()
) -> LoadedJob:
    """Return the loaded job for these trades: build its grid, CSAs and scenarios, and check them together.

    The trades may be only part of a book, as in a what-if. The grid then covers at least `shortest_horizon` years,
    unless the job fixes its end, and `elsewhere` names the netting sets that have trades in the rest of the book.
    """
    job = settings.job
    clock = settings.clock
    market = settings.market
    problems = JobProblems(settings.document)
    last_payment = trades.checked.last_payments.max()
    with problems.at("simulation"):
        times = grid(job.simulation, clock, max(last_payment, shortest_horizon))
    problems.raise_any()
    fresh_paths = job.validation.paths or min(job.simulation.paths, 32768)
    checks = _checks(job, times, clock, problems) if job.learns else {}
    netting_file = settings.files.get("netting_file")
    csas, notes, csa_flags = build_csas(job, netting_file, market, trades.parties, elsewhere, problems)
    book = trades.book_summary(csas)
    scenarios, scenario_notes = build_scenarios(job, clock, times, trades.parties.counterparties, problems, market)
    notes = [*trades.notes, *notes, *book_notes(book, times, job.simulation.is_accurate)]
    notes += [f"A bad curve that nothing uses is left out: {curve.problem}." for curve in settings.set_aside]
    notes += [
        *setting_notes(job, settings.funding_capital, times, fresh_paths),
        *option_notes(job, book),
        *margin_notes(book, trades.products),
        *scenario_notes,
    ]
    for scenario in scenarios:
        if _funds_at_credit_spread(scenario.job) != _funds_at_credit_spread(job):
            problems.add(
                ["scenarios", scenario.name],
                "the bank's recovery sets its funding spread, and cannot move to or from 1",
            )
    loaded = LoadedJob(
        **vars(settings),
        trades=trades,
        book=book,
        times=times,
        fresh_paths=fresh_paths,
        checks=checks,
        margin_check=_margin_check(job, times, clock, problems) if len(book.margin_sets) else None,
        scenarios=scenarios,
        notes=notes,
        flags=[*trades.flags, *csa_flags, *spot_flags(job)],
    )
    check_fitted(job, [market, *(scenario.market for scenario in scenarios)], book, trades.ids, times, problems)
    with problems.at("market"):
        check_steps(market, loaded.credit_drivers, times)
    problems.raise_any()
    return loaded


def _margin_check(job: Job, times: Floats, clock: Clock, problems: JobProblems) -> Check | None:
    """Return the sizes of the nested check of initial margin. By default it is made at the grid's quartiles."""
    spec = job.validation.margin
    with problems.at("validation", "margin", "times"):
        texts = [repr(float(times[-1]) * k / 4) for k in (1, 2, 3)] if spec.times is None else spec.times
        return Check(nearest_dates(texts, times, clock), spec.paths, spec.inner)
    return None


def _checks(job: Job, times: Floats, clock: Clock, problems: JobProblems) -> dict[str, Check]:
    """Return the sizes of the twin and the nested check, by name, leaving out one that has no dates."""
    twin = job.validation.twin
    nested = job.validation.nested
    evenly_spaced = [repr(float(times[-1]) * (k + 0.5) / _TWIN_DATES) for k in range(_TWIN_DATES)]
    twin_paths = twin.paths or min(max(job.simulation.paths // 16, 256), 8192)
    wanted = {
        "twin": (evenly_spaced if twin.times is None else twin.times, twin_paths, twin.inner),
        "nested": (nested.times, nested.paths, nested.inner),
    }
    checks = {}
    for method, (texts, paths, inner) in wanted.items():
        with problems.at("validation", method, "times"):
            if dates := nearest_dates(texts, times, clock):
                checks[method] = Check(dates, paths, inner)
    return checks
