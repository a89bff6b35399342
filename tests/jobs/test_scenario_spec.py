"""From the job's `scenarios` block to shocked markets."""

import copy
import hashlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml
from pydantic import ValidationError

from xva_cluster._jobs.commands.starter import EXAMPLES
from xva_cluster._jobs.config.market.build import build_market
from xva_cluster._jobs.config.market.keys import Key, numbers, select, with_values
from xva_cluster._jobs.config.problems import JobProblems
from xva_cluster._jobs.config.scenarios import build_scenarios
from xva_cluster._jobs.config.schema.scenarios import STANDARD_FILE
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.yaml_file import Document, load_yaml
from xva_cluster._jobs.inputs.yaml_nodes import parse_nodes
from xva_cluster._jobs.metrics.registry import JobWithMetrics
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.models.bootstrap import CdsFitter

TIMES = np.arange(9) / 4
TERMS = np.array([0.5, 1, 2, 4, 6, 10, 20, 40])
HULL_WHITE = {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008}
CIR = {"model": "cir", "intensity": 0.03, "mean_reversion": 0.5, "long_run": 0.04, "volatility": 0.15, "recovery": 0.4}
FLAT = {"model": "curve", "hazard_rates": 0.01, "recovery": 0.4}
JOB = {
    "as_of": "2025-01-15",
    "base_currency": "EUR",
    "bank": "BANK",
    "trades": "trades.csv",
    "funding": {"borrow_spread": 0.005},
    "market": {
        "rates": {
            "EUR": HULL_WHITE | {"zero_rates": {"10Y": 0.03, "0.5": 0.02}},
            "GBP": HULL_WHITE | {"swap_rates": {"2Y": 0.04, "10Y": 0.042}},
            "USD": {"model": "vasicek", "r0": 0.04, "mean_reversion": 0.5, "long_run": 0.035, "volatility": 0.01},
        },
        "indices": {"EUR-EURIBOR-6M": {"currency": "EUR", "swap_rates": {"2Y": 0.03, "10Y": 0.033}}},
        "fx": {"GBP": {"spot": 1.2, "volatility": 0.08}, "USD": {"spot": 0.9, "volatility": 0.1}},
        "equities": {"S&P [500]": {"currency": "USD", "spot": 5900, "volatility": 0.2}},
        "credit": {
            "BANK": FLAT,
            "A": CIR,
            "A*": FLAT,
            "J.P. Co.recovery": {"model": "curve", "hazard_rates": {"5Y": 0.02, "1Y": 0.01}, "recovery": 0.2},
            "QUOTED": {"model": "curve", "cds_spreads": {"1Y": 0.006, "5Y": 0.012}, "recovery": 0.4},
            "SECTOR": {"model": "curve", "hazard_rates": 0.002, "members": ["A", "A*"]},
        },
        "correlations": [["rates.EUR", "rates.USD", 0.7], ["fx.USD", "credit.A", 0.3], ["rates.USD", "rates.EUR", 0.7]],
    },
}
PARTIES = ("A", "J.P. Co.recovery", "QUOTED")


def read(data):
    document = Document(Path("job.yaml"), parse_nodes(yaml.safe_dump(data, sort_keys=False), "job.yaml"))
    problems = JobProblems(document)
    try:
        return JobWithMetrics.model_validate(document.data), problems
    except ValidationError as error:
        problems.add_invalid(error, JobWithMetrics)
        problems.raise_any()


def market_of(data):
    job, problems = read(data)
    return build_market(job, Clock(job.as_of), problems)


def build(scenarios, data=JOB, parties=PARTIES):
    job, problems = read(data | {"scenarios": scenarios})
    found = build_scenarios(job, Clock(job.as_of), TIMES, parties, problems)
    problems.raise_any()
    return found


def one(**spec):
    (scenario,), notes = build({"s": spec})
    return scenario, " ".join(notes)


def changes(scenario):
    before = numbers(read(JOB)[0])
    return {str(key): value for key, value in numbers(scenario.job).items() if before.get(key) != value}


def bits(market):
    def plain(item):
        if hasattr(item, "__dataclass_fields__"):
            return [plain(getattr(item, name)) for name in item.__dataclass_fields__]
        if isinstance(item, dict):
            return [(key, plain(value)) for key, value in item.items()]
        return item.tobytes() if isinstance(item, np.ndarray) else item

    return plain(market)


def zero_moves(curve, before):
    return (curve.integral(TERMS) - before.integral(TERMS)) / TERMS


def test_every_key_selects_itself_and_can_be_replaced():
    job, _ = read(JOB)
    listed = numbers(job)
    assert {"market.rates.USD.r0", "market.rates.EUR.zero_rates.0.5", 'market.credit."A*".hazard_rates'} <= {
        *map(str, listed)
    }
    for key, value in listed.items():
        assert select(job, str(key)).values == {key: value}
        assert numbers(with_values(job, {key: value + 1e-4})) == listed | {key: value + 1e-4}


def test_no_number_of_the_market_lacks_a_key():
    def count(item):
        return sum(map(count, item.values())) if isinstance(item, dict) else isinstance(item, float | int)

    job, _ = read(JOB)
    assert count(job.market.model_dump()) == sum(key.section not in ("correlations", "funding") for key in numbers(job))


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("market.credit.A*.recovery", {"A", "A*"}),
        ('market.credit."A*".recovery', {"A*"}),
        ("market.credit.J.*.recovery", {"J.P. Co.recovery"}),
        ("market.equities.*[500].spot", {"S&P [500]"}),
        ("market.rates.EUR.curve", {"EUR", "EUR-EURIBOR-6M"}),
        ("market.rates.*.curve.2Y", {"GBP"}),
    ],
)
def test_patterns(pattern, names):
    assert {key.name for key in select(read(JOB)[0], pattern).values} == names


def test_a_scenario_is_the_job_edited_by_hand():
    scenario, _ = one(
        shift={"market.rates.EUR.zero_rates": "100bp", "market.rates.EUR.zero_rates.10Y": "1%", "funding.*": 0.001},
        scale={"market.rates.EUR.zero_rates.10Y": 2, "market.rates.GBP.swap_rates.2Y": 1.1},
    )
    edited = copy.deepcopy(JOB)
    edited["market"]["rates"]["EUR"]["zero_rates"] = {"10Y": 0.08, "0.5": 0.03}
    edited["market"]["rates"]["GBP"]["swap_rates"]["2Y"] = 0.044
    edited["funding"]["borrow_spread"] = 0.006
    assert scenario.job.model_dump() == read(edited)[0].model_dump()
    assert bits(scenario.market) == bits(market_of(edited))
    assert "market.rates.EUR.zero_rates +0.01 (2 keys)" in scenario.shocks
    assert pickle.loads(pickle.dumps(scenario)).job == scenario.job


def test_each_standard_market_is_what_its_job_gives():
    scenarios, _ = build("standard")
    assert len(scenarios) == 11
    for scenario in scenarios:
        assert bits(scenario.market) == bits(market_of(scenario.job.model_dump(mode="json", exclude_none=True)))
        assert bits(scenario.market) != bits(market_of(JOB))
        assert scenario.moves_values == (scenario.name not in ("spreads_wider", "recoveries_lower"))


def test_a_zero_shock_changes_no_bit():
    patterns = ["market.rates.*.curve", "market.credit.*.spread", "market.correlations.rates.*.fx.*", "funding.*"]
    shift = dict.fromkeys(patterns, 0) | {"market.rates.EUR.curve": {"2Y": 0, "7Y": "0bp"}}
    scenario, _ = one(shift=shift, scale={"market.credit.*.spread": 1, "market.correlations": 1})
    assert bits(scenario.market) == bits(market_of(JOB))
    assert not scenario.moves_values


def test_curve_moves_every_model_in_parallel():
    scenario, notes = one(shift={"market.rates.*.curve": "1%"})
    base = market_of(JOB)
    for currency, tolerance in {"EUR": 1e-14, "USD": 1e-14, "GBP": 6e-4}.items():
        moves = zero_moves(scenario.market.rates[currency].curve, base.rates[currency].curve)
        assert moves == pytest.approx(0.01, abs=tolerance)
    assert changes(scenario)["market.indices.EUR-EURIBOR-6M.swap_rates.2Y"] == 0.04
    assert not notes


@pytest.mark.parametrize("zero_rates", [0.02, {"0.5": 0.02, "10": 0.03}, {"3": 0.01, "7": 0.02, "30": 0.025}])
def test_shifts_by_time_bend_any_zero_curve_alike(zero_rates):
    data = copy.deepcopy(JOB)
    data["market"]["rates"]["EUR"]["zero_rates"] = zero_rates
    (scenario,), notes = build({"s": {"shift": {"market.rates.*.curve": {"10": "40bp", "2": "-40bp"}}}}, data)
    moves = zero_moves(scenario.market.rates["EUR"].curve, market_of(data).rates["EUR"].curve)
    assert moves * 1e4 == pytest.approx([-40, -40, -40, -20, 0, 40, 40, 40], abs=1e-9)
    assert scenario.job.market.rates["GBP"].swap_rates == pytest.approx({"2Y": 0.036, "10Y": 0.046})
    assert notes == ["Scenario s: market.rates.*.curve leaves out USD (no pillars)."]


def test_a_spread_shift_uses_the_scenarios_recovery_and_spares_common_shocks():
    scenario, notes = one(shift={"market.credit.*.spread": "60bp", "market.credit.A.recovery": 0.1})
    assert changes(scenario) == {
        "market.credit.BANK.hazard_rates": 0.02,
        "market.credit.A.intensity": 0.042,
        "market.credit.A.long_run": 0.052,
        "market.credit.A.recovery": 0.5,
        'market.credit."A*".hazard_rates': 0.02,
        "market.credit.J.P. Co.recovery.hazard_rates.5Y": 0.0275,
        "market.credit.J.P. Co.recovery.hazard_rates.1Y": 0.0175,
        "market.credit.QUOTED.cds_spreads.1Y": 0.012,
        "market.credit.QUOTED.cds_spreads.5Y": 0.018,
    }
    assert scenario.market.credit["J.P. Co.recovery"].intensity.rates.tolist() == [0.0175, 0.0275]
    assert not notes
    assert changes(one(scale={"market.credit.*.spread": 2})[0])["market.credit.SECTOR.hazard_rates"] == 0.004


def test_correlations_listed_or_not():
    scenario, _ = one(scale={"market.correlations": -0.5}, shift={"market.correlations.rates.GBP.fx.GBP": 0.2})
    assert scenario.market.correlations == {
        frozenset(("rates.EUR", "rates.USD")): -0.35,
        frozenset(("fx.USD", "credit.A")): -0.15,
        frozenset(("rates.GBP", "fx.GBP")): 0.2,
    }
    assert select(scenario.job, "market.correlations.fx.GBP.rates.GBP").values == {
        Key("correlations", "fx.GBP", "rates.GBP"): 0.2
    }


def test_a_common_shock_defaults_its_traded_members():
    scenario, _ = one(default=["SECTOR", "QUOTED", "A"])
    assert (scenario.defaults, scenario.moves_values) == (("A", "QUOTED"), False)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ({"shift": {"market.rates.*.zero_rates": 0.01}}, "leaves out GBP, USD (no zero_rates)"),
        ({"shift": {"market.rates.EUR.zero_rates": 0.01}}, "projection curves EUR-EURIBOR-6M do not"),
        ({"shift": {"market.credit.*.hazard_rates": 0.01}}, "leaves out A, QUOTED (no hazard_rates)"),
        ({"shift": {"market.credit.*.hazard_rates": 0.01, "market.credit.*.intensity": 0.01}}, "out QUOTED (no haz"),
        ({"shift": {"market.rates.*.curve.2Y": 0.01, "market.rates.*.curve.10Y": 0.01}}, "EUR, USD (no pillar 2Y)"),
        ({"shift": {"market.correlations.credit.*.fx.GBP": 0.1}}, "leaves out credit.BANK"),
        ({"scale": {"market.credit.A.spread": 2}}, "comes from SECTOR"),
        ({"scale": {"market.credit.*.recovery": 0.5}}, "hazard rates of QUOTED are fitted again"),
        ({"scale": {"market.rates.*.volatility": 2}}, "today's curve of USD moves too"),
    ],
)
def test_notes(spec, expected):
    assert expected in one(**spec)[1]


@pytest.mark.parametrize(
    ("kind", "pattern", "amount", "expected"),
    [
        ("shift", "market.rates.*.zero_rate", 0.01, "did you mean market.rates.*.zero_rates"),
        ("shift", "rates.EUR.volatility", 0.01, "did you mean market.rates.EUR.volatility"),
        ("shift", "market.rates.EUE.curve", 0.01, "did you mean EUR"),
        ("shift", "market.rates.USD.zero_rates", 0.01, "it has market.rates.USD.r0"),
        ("shift", "market.rates.EUR.zero_rates.5Y", 0.01, "it has market.rates.EUR.zero_rates.10Y"),
        ("shift", "funding.lend_spread", 0.01, "does not set it"),
        ("shift", "market.rates.*.curve", 0.25, "write its unit"),
        ("shift", "funding.borrow_spread", 1, "write its unit"),
        ("shift", "market.rates.*.curve", "up", "not a rate"),
        ("shift", "market.fx.*.spot", "10%", "own units"),
        ("shift", "market.fx.*.spot", -1, "market.fx.USD.spot would be -0.1"),
        ("shift", "market.fx.*.spot", {"1Y": 0.1}, "only a whole `curve`"),
        ("shift", "market", {"rates": {"EUR": 1}}, "one dotted key"),
        ("shift", "market.rates.USD.curve", {"1Y": 0, "2Y": 0.01}, "vasicek"),
        ("shift", "market.credit.SECTOR.spread", 0.01, "has no spread"),
        ("shift", "market.credit.*.spread", "-70bp", "market.credit.BANK.hazard_rates would be -0.001666"),
        ("shift", "market.credit.QUOTED.recovery", 0.6, "a CDS pays nothing"),
        ("shift", "market.credit.QUOTED.cds_spreads.1Y", "10%", "negative hazard rate"),
        ("shift", "funding.borrow_spread", "-1%", "would be -0.005"),
        ("shift", "market.correlations", 0.4, "would be 1.1"),
        ("shift", "market.correlations.rates.USD.fx.USD", 0.9, "not positive semi-definite"),
        ("shift", "market.correlations.credit.BANK.fx.USD", 0.1, "fixed curve"),
        ("shift", "market.correlations.fx.USD.fx.USD", 0.1, "with itself"),
        ("shift", "market.correlations.0", 0.1, "expected two factors"),
        ("scale", "market.correlations.fx.GBP.fx.USD", 2, "use `shift`"),
        ("scale", "market.credit.A.volatility", 5, "steps of 0.25 years are too long"),
        ("scale", "market.fx.*.spot", "10%", "plain factor"),
        ("scale", "market.rates.*.curve", -0.1, "cannot be negative"),
    ],
)
def test_a_bad_shock_is_refused_at_its_place(kind, pattern, amount, expected):
    with pytest.raises(InputError) as refused:
        one(**{kind: {pattern: amount}})
    (problem,) = refused.value.problems
    assert problem.startswith("job.yaml, line ")
    assert f"scenarios.s.{kind}.{pattern}: " in problem
    assert expected in problem


@pytest.mark.parametrize(
    ("scenarios", "expected"),
    [
        ({"s": {}}, "scenarios.s: is empty"),
        ({"s": {"shifts": {}}}, "did you mean shift"),
        ({"s": {"default": "BANK"}}, "the bank itself"),
        ({"s": {"default": "A*"}}, "has no trades"),
        ({"s": {"default": "QUOTE"}}, "did you mean QUOTED"),
        ({"s": {"optional": True, "shift": {"market.fx.*.spto": 0.1}}}, "did you mean market.fx.*.spot"),
        ({"s": {"shift": {"market.credit.A.recovery": 0.6, "market.credit.A.spread": 0.01}}}, "recovery below 1"),
        (
            {"s": {"shift": {"market.credit.A.recovery": 0.3}, "scale": {"market.credit.*.recovery": 2}}},
            "scenarios.s: after market.credit.*.recovery x2 (5 keys) and market.credit.A.recovery +0.3 (1 key)",
        ),
        ("standart", "expected `standard`"),
        ({"standard": ["crises"]}, "did you mean crisis"),
        ({"standard": "all", "crisis": {"default": "A"}}, "rename yours"),
    ],
)
def test_a_bad_scenario_is_refused(scenarios, expected):
    with pytest.raises(InputError) as refused:
        build(scenarios)
    assert expected in str(refused.value)


@pytest.mark.parametrize("example", ["demo", "starter"])
def test_the_standard_set_runs_on_the_examples(example):
    assert len(build("standard", load_yaml(EXAMPLES / example / "job.yaml").data, ["AIRLINE"])[0]) == 11


def test_a_standard_scenario_with_nothing_to_act_on_is_skipped_with_a_note():
    market = {"rates": {"EUR": HULL_WHITE | {"zero_rates": 0.02}}, "credit": {"A": FLAT}}
    scenarios, notes = build("standard", {"base_currency": "EUR", "trades": "t.csv", "market": market}, ["A"])
    assert len(scenarios) == 8
    assert [note.partition(":")[0] for note in notes if "skipped" in note] == [
        "Scenarios fx_up, fx_down",
        "Scenario fx_vol_up",
    ]
    assert "left out" in notes[-1]


def test_a_stored_job_holds_the_standard_amounts():
    job, _ = read(JOB | {"scenarios": {"standard": ["steepener", "crisis"], "mine": {"default": "A"}}})
    stored = json.loads(json.dumps(job.model_dump(mode="json")))
    assert list(stored["scenarios"]) == ["steepener", "crisis", "mine"]
    assert stored["scenarios"]["crisis"]["shift"]["market.credit.*.spread"] == "200bp"
    assert JobWithMetrics.model_validate(stored).scenarios == job.scenarios


def test_the_standard_set_is_frozen():
    """A run's own job.yaml says only `standard`. Ship a revised set under a new name."""
    content = json.dumps(load_yaml(STANDARD_FILE).data)
    assert hashlib.sha256(content.encode()).hexdigest()[:16] == "9cf5188124c1614f"


def test_quotes_are_fitted_again_only_when_they_must_be(monkeypatch):
    fits = []
    fit = CdsFitter.curve
    monkeypatch.setattr(CdsFitter, "curve", lambda *arguments: fits.append(1) or fit(*arguments))
    build({"standard": ["rate_vol_up", "fx_up"], "s": {"shift": {"market.rates.GBP.curve": 0.01}}})
    assert len(fits) == 1


def test_the_example_job():
    path = EXAMPLES / "stress" / "job.yaml"
    data = load_yaml(path).data
    assert (path.parent / data["trades"]).is_file()
    assert len(build(data["scenarios"], data, ["AIRLINE", "UTILITY"])[0]) == 15
