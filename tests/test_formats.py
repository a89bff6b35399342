"""What a release stored opens, whole, in this version."""

import json
import math
import shutil
from pathlib import Path

import pytest
import xarray as xr
import yaml

from tests.support.formats import RUNS, readings
from tests.support.jobs import contents, xva
from xva_cluster import InputError, RunError, open_run, run_job
from xva_cluster._jobs.runs.folder import FORMAT

FORMATS = Path(__file__).parent / "data" / "formats"


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def stored(request, tmp_path):
    return shutil.copytree(FORMATS / str(request.param), tmp_path / "stored")


def without_report(folder):
    return {path: content for path, content in contents(folder).items() if path.name != "report.html"}


def keys(value, *place):
    yield place
    if isinstance(value, dict):
        for key, own in value.items():
            yield from keys(own, *place, key)
    elif isinstance(value, list):
        for own in value:
            yield from keys(own, *place, "*")


def edit(file, change):
    content = json.loads(file.read_text())
    change(content)
    file.write_text(json.dumps(content))


@pytest.mark.parametrize("name", RUNS)
def test_every_table_array_and_model_reads_as_it_did(stored, name):
    recorded = json.loads((stored / "readings.json").read_text())
    expected = {key.removeprefix(f"{name}/"): own for key, own in recorded.items() if key.startswith(f"{name}/")}
    found = readings(stored / name)
    # Another processor rounds float32 differently when it evaluates a model.
    assert {key: found[key] for key in expected} == {key: pytest.approx(own, rel=1e-4) for key, own in expected.items()}
    assert {file.stem for file in (stored / name).glob("*.csv")} == set(open_run(stored / name).summary["tables"])
    assert xr.open_zarr(stored / name / "paths.zarr").load().equals(open_run(stored / name).paths())


@pytest.mark.parametrize("name", RUNS)
def test_its_report_is_written_again(stored, name):
    (report := stored / name / "report.html").unlink()
    assert xva("report", stored / name) == 0
    cva = open_run(stored / name).summary["portfolio"]["cva"]["value"]
    assert f"{cva:,.0f}" in report.read_text()


@pytest.mark.parametrize("name", ["stack", "analyses"])
def test_its_job_finds_it_finished(stored, name):
    before = without_report(stored)
    run_job(stored / name / "inputs" / "job.yaml", stored / name, workers=0)
    assert without_report(stored) == before


@pytest.mark.parametrize("name", ["stack", "analyses"])
def test_its_job_still_gives_every_key_column_and_array(stored, name, tmp_path):
    old = open_run(stored / name)
    new = run_job(stored / name / "inputs" / "job.yaml", tmp_path / "new", workers=0)
    lost = set(keys(old.summary)) - set(keys(new.summary))
    assert {key for key in lost if key[0] != "flags"} == set()
    for table in old.summary["tables"]:
        assert set(old.table(table)) <= set(new.table(table))
    assert {array: own.dims for array, own in old.paths().items()}.items() <= {
        array: own.dims for array, own in new.paths().items()
    }.items()
    was, now = (run.summary["portfolio"]["cva"] for run in (old, new))
    assert now["value"] == pytest.approx(was["value"], abs=4 * math.hypot(was["stderr"], now["stderr"]))


def test_its_what_if_is_priced_again_in_place(stored):
    trades = stored / "what_if" / "inputs" / "trades.csv"
    was = open_run(stored / "what_if").summary
    assert xva("what-if", stored / "stack", trades, "--out", stored / "what_if") == 0
    now = open_run(stored / "what_if").summary
    assert now["what_if"]["base"] == str(stored / "stack")  # so it was priced again
    assert set(keys(was["what_if"])) <= set(keys(now["what_if"]))
    cva = was["portfolio"]["cva"]
    assert now["portfolio"]["cva"]["change"] == pytest.approx(cva["change"], abs=cva["change_stderr"])
    assert cva["change"] > 4 * cva["change_stderr"]


def test_a_calibrations_job_runs_and_its_pricer_serves_again(stored, tmp_path):
    def volatilities(folder):
        market = yaml.safe_load((folder / "market.yaml").read_text())["market"]
        return [own for row in market["equities"]["ACME"]["local_volatility"]["volatilities"] for own in row]

    assert xva("check", stored / "calibration" / "job.yaml") == 0
    (pricer,) = (stored / "calibration").glob("pricer-*.npz")
    setting = f"calibration.local_volatility.ACME={json.dumps({'quotes': 'quotes.csv', 'pricer': str(pricer)})}"
    job = stored / "calibration_inputs" / "job.yaml"
    assert xva("calibrate", job, "--out", tmp_path / "new", "--workers", 0, "--set", setting) == 0
    assert volatilities(tmp_path / "new") == pytest.approx(volatilities(stored / "calibration"), abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: manifest.update(format=FORMAT + 1), f"has format {FORMAT + 1}, from a later xva-cluster"),
        (lambda manifest: manifest["job"]["simulation"].update(sobol=True), "cannot read `simulation.sobol`"),
        (lambda manifest: manifest.update(format="1"), "damaged"),
        (lambda manifest: manifest.pop("inputs"), "damaged"),
    ],
    ids=["a later format", "a later key", "no format", "no inputs"],
)
def test_a_run_that_cannot_be_read_is_refused_and_left_alone(stored, change, message, tmp_path, capsys):
    run = stored / "stack"
    edit(run / "manifest.json", change)
    before = contents(run)
    for command in (
        ("run", run / "inputs" / "job.yaml", "--out", run, "--workers", 0),
        ("what-if", run, stored / "what_if" / "inputs" / "trades.csv", "--out", tmp_path / "new"),
    ):
        assert xva(*command) == 2
        assert message in capsys.readouterr().err
    with pytest.raises(InputError, match=message):
        open_run(run).states(1)
    assert contents(run) == before and not (tmp_path / "new").exists()


def test_a_later_format_is_not_opened_at_all(stored, capsys):
    edit(stored / "stack" / "manifest.json", lambda manifest: manifest.update(format=FORMAT + 1))
    edit(stored / "calibration" / "calibration.json", lambda manifest: manifest.update(format=FORMAT + 1))
    with pytest.raises(InputError, match="upgrade xva-cluster"):
        open_run(stored / "stack")
    job = stored / "calibration_inputs" / "job.yaml"
    for command in (("report", stored / "stack"), ("calibrate", job, "--out", stored / "calibration", "--workers", 0)):
        assert xva(*command) == 2
        assert "upgrade xva-cluster" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("npv.csv", lambda run: run.table("npv")),
        ("models/cva/00002.npz", lambda run: run.cva(1, run.states(1, 4))),
        ("paths.zarr/fx/c/0/0/0", lambda run: run.states(1, 4)),
    ],
)
def test_a_lost_file_is_an_error(stored, file, read):
    (stored / "stack" / file).unlink()
    with pytest.raises(RunError, match=r"missing.*repeat"):
        read(open_run(stored / "stack"))


def test_a_calibration_is_not_taken_for_a_run(stored):
    with pytest.raises(InputError, match="holds a calibration"):
        open_run(stored / "calibration")
