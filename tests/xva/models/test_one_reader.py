"""Only `xva/models` computes with volatilities, mean reversions and correlations."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
PARAMETERS = {"long_run", "correlation", "correlations", "correlation_matrix"} | {
    f"{name}{suffix}" for name in ("volatility", "mean_reversion") for suffix in ("", "_1", "_2")
}
ALLOWED_PATHS = {
    "xva/models/": "the model itself",
    "jobs/config/": "reads a job and builds its market",
    "jobs/generate/": "invents a job",
    "jobs/calibrate/load.py": "validates a calibration file",
    "xva/calibration/quoting.py": "has quoted volatilities",
}
ALLOWED_OWNERS = {
    "quotes": "quoted volatilities",
    "spec": "a job's entry",
    "wrong_way": "a job's entry",
    "links": "what the model gave for some credit names",
}
ALLOWED_FUNCTIONS = {
    "independent_market": "builds a market",
    "correlated_market": "builds a market",
    "check_wrong_way": "validates",
    "_check_drift": "validates",
    "check_cds_hedge": "validates",
    "_market_bytes": "compares two markets",
    "explained": "reads `CreditLinks`, which has what the model gave",
}


def reads(node):
    """Yield the line of each read of a parameter. Printing one in a message is not a read."""
    if isinstance(node, ast.JoinedStr) or (isinstance(node, ast.FunctionDef) and node.name in ALLOWED_FUNCTIONS):
        return
    if isinstance(node, ast.Attribute) and node.attr in PARAMETERS:
        if ast.unparse(node.value).rpartition(".")[2] not in ALLOWED_OWNERS:
            yield node.lineno
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "attrgetter"):
        yield from (node.lineno for argument in node.args if getattr(argument, "value", None) in PARAMETERS)
    for child in ast.iter_child_nodes(node):
        yield from reads(child)


def test_no_other_code_reads_the_models_parameters():
    names = [path.relative_to(ROOT).as_posix() for layer in ("xva", "jobs") for path in (ROOT / layer).rglob("*.py")]
    checked = [name for name in names if not name.startswith(tuple(ALLOWED_PATHS))]
    assert "xva/pricing/baskets.py" in checked
    assert [f"{name}:{line}" for name in checked for line in reads(ast.parse((ROOT / name).read_text()))] == []


@pytest.mark.parametrize(
    ("source", "is_read"),
    [
        ("market.equities[name].volatility ** 2 * elapsed", True),
        ("[factor.mean_reversion for factor in rates.factors]", True),
        ("market.correlations.get(pair, 0.0)", True),
        ("getattr(rates, 'volatility_2')", True),
        ("replace(equity, volatility=0.2)", False),
        ("f'a volatility of {process.volatility:g}'", False),
    ],
)
def test_a_read_is_told_from_building_and_printing(source, is_read):
    assert bool(list(reads(ast.parse(source)))) == is_read
