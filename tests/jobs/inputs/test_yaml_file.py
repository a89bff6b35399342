import subprocess
import sys

import pytest

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.yaml_file import load_yaml

JOB = """\
bank: Société
market:
  rates:
    EUR: &model
      volatility: 0.010
      zero_rates: {0.5: 0.02}
    USD: *model
    NOK: {<<: *model, volatility: 0.02}
metrics:
  - cva
  - dva
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "job.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_yaml(path, overrides)

    return load


def test_scalars_stay_as_written(load):
    data = load("NO: null\n007: [NA, 1e3, yes, 2025-01-15, '~', '']\na:\nb: ~\n").data
    assert data == {"NO": "null", "007": ["NA", "1e3", "yes", "2025-01-15", "~", ""], "a": None, "b": None}


def test_merge_keys_yield_to_own_keys_and_earlier_parents(load):
    assert load(JOB).data["market"]["rates"]["NOK"] == {"volatility": "0.02", "zero_rates": {"0.5": "0.02"}}
    assert load("a: &a {x: 1}\nb: &b {x: 2, y: 2}\nc: {y: 3, <<: [*a, *b]}").data["c"] == {"x": "1", "y": "3"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_saved_forms(load, encoding, line_end):
    document = load(JOB.replace("\n", line_end).encode(encoding))
    assert document.data == load(JOB).data
    assert document.where(["metrics", 1]) == "job.yaml, line 11, metrics.1"


def test_where(load):
    document = load(JOB, "simulation.paths=8", "funding={spread: 1}")
    assert document.where(["market", "rates", "EUR", "volatility"]) == "job.yaml, line 5, market.rates.EUR.volatility"
    assert document.where(["market", "rates", "USD", "r0"]) == "job.yaml, line 7, market.rates.USD.r0"
    assert document.where(["trades"]) == "job.yaml, trades"
    assert document.where(["simulation", "paths"]) == "--set simulation.paths"
    assert document.where(["funding", "spread"]) == "--set funding, funding.spread"


def test_overrides(load):
    usd = "market.rates.USD.zero_rates"
    data = load(JOB, f"{usd}.0.5=0.03", f"{usd}.1.5=0.04", "metrics.0=fva", "metrics.2=kva", 'a."b.c"=[x=y]').data
    assert data["market"]["rates"]["USD"]["zero_rates"] == {"0.5": "0.03", "1.5": "0.04"}
    assert data["market"]["rates"]["EUR"]["zero_rates"] == {"0.5": "0.02"}
    assert data["metrics"] == ["fva", "dva", "kva"]
    assert data["a"] == {"b.c": ["x=y"]}
    assert load(JOB, "bank=").data["bank"] is None


def test_bad_overrides_are_reported_together(load):
    with pytest.raises(InputError) as error:
        load(JOB, "paths", "metrics.7=cva", "bank.name=X", "a=[1", "a..b=1")
    assert len(error.value.problems) == 5
    assert all(problem.startswith("--set ") for problem in error.value.problems)


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(200))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# nothing\n---\n", "is empty"),
        ("- a\n", "key: value"),
        ("a: 1\nb: 2\na: 3\n", "line 3: the key 'a' is already on line 1"),
        ("a:\n\tb: 1\n", "line 2: indented with a tab"),
        ("a: [1\nb: 2\n", "line 2: not valid YAML"),
        ("a: 1\n---\nb: 2\n", "second document"),
        ("a: 1\nb: \x01\n", "line 2: YAML allows no control"),
        ("a: !include b.yaml\n", "!include is not supported"),
        ("a: &a [*a]\n", "complete &a"),
        ("a: 1\nb: Финляндия\n".encode("cp1251"), "line 2: .* save the file as UTF-8"),
        pytest.param("a: " + "[" * 100_000, "deeper|nesting depth", id="nesting"),
        pytest.param(LAUGHS, "2,000,000", id="wide aliases"),
        pytest.param(CHAIN, "deeper", id="deep aliases"),
    ],
)
def test_refusals(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load_yaml(tmp_path / "job.yaml")
    with pytest.raises(InputError, match="a folder"):
        load_yaml(tmp_path)


def test_ten_thousand_names(load):
    names = "".join(f"CP{n}: {{<<: *base, recovery: 0.4}}\n" for n in range(10_000))
    assert load("base: &base {model: cir}\n" + names).data["CP9999"] == {"model": "cir", "recovery": "0.4"}


def test_job_readers_do_not_import_polars():
    modules = "xva_cluster._jobs.inputs.yaml_file, xva_cluster._jobs.inputs.options, xva_cluster._jobs.inputs.scalars"
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'polars' not in sys.modules"], check=True)
