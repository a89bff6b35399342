import numpy as np
import polars as pl
import pytest
import yaml

from tests.support.jobs import contents, xva
from xva_cluster import run_job
from xva_cluster._jobs.generate.currencies import CURRENCIES
from xva_cluster._jobs.generate.dates import AS_OF
from xva_cluster._jobs.loading import load_job


def generate(folder, **sizes):
    sizes = {"trades": 300, "counterparties": 20, "currencies": 3, "years": 10} | sizes
    return xva("generate", "--out", folder, *(f"--{name}={value}" for name, value in sizes.items()))


def trades_of(folder):
    return pl.read_csv(folder / "trades.csv", try_parse_dates=True, infer_schema_length=None)


def test_a_book_in_every_currency_loads_without_notes(tmp_path):
    assert generate(tmp_path, trades=400, counterparties=100, currencies=len(CURRENCIES), years=30) == 0
    loaded = load_job(tmp_path / "job.yaml")
    assert loaded.notes == []
    assert len(loaded.trades.ids) == 400 and loaded.job.simulation.has_default_grid
    assert len(loaded.trades.parties.counterparties) == 100 and len(loaded.book.csas) == 30
    assert 25 < loaded.book.last_payments.max() <= 30
    assert len(loaded.market.currencies) == len(loaded.market.projections) == len(CURRENCIES)


@pytest.mark.parametrize(("trades", "currencies", "years"), [(20, 1, 1), (400, 4, 1), (400, 2, 4)])
def test_everyone_trades_and_nothing_outlasts_the_horizon(tmp_path, trades, currencies, years):
    assert generate(tmp_path, trades=trades, currencies=currencies, years=years) == 0
    loaded = load_job(tmp_path / "job.yaml")
    assert len(loaded.trades.parties.counterparties) == 20
    assert years - 0.3 < loaded.book.last_payments.max() <= years


def test_the_book_is_shaped_like_a_dealers(tmp_path):
    generate(tmp_path, trades=12_000, counterparties=200, currencies=10, years=30)
    trades = trades_of(tmp_path)
    swaps = trades.filter(product="swap")
    assert swaps["currency"].n_unique() == 10
    assert 0.88 < len(swaps) / len(trades) < 0.92 and trades["product"].n_unique() == 3
    assert 0.85 < (swaps["start"] < AS_OF.item()).mean() < 0.97
    assert swaps["start"].n_unique() > 2500 and swaps["start"].dt.weekday().max() == 5
    clients = swaps.group_by("counterparty").agg(
        pl.len(), pl.col("currency").n_unique(), pays=(pl.col("direction") == "pay_fixed").mean()
    )
    ranked = clients.sort("len", descending=True)
    assert ranked["len"][:20].sum() > 0.4 * len(swaps)
    assert ranked["currency"][:5].min() >= 8 and ranked["currency"][100:].median() <= 3
    assert ranked["pays"][100:].std() > 0.15
    assert abs(np.corrcoef(np.arange(200), clients.sort("counterparty")["len"].rank())[0, 1]) < 0.3


def test_new_trades_are_near_par_and_the_whole_stack_is_accepted(tmp_path):
    generate(tmp_path, trades=600, counterparties=4, currencies=4, years=5)
    load_job(tmp_path / "job.yaml", ["metrics=[cva,dva,fca,fba,fva,kva]", "pathwise=true"])
    run = run_job(tmp_path / "job.yaml", tmp_path / "run", workers=0, overrides={"simulation.paths": 64})
    npv = pl.Series(run.table("npv")["npv"].to_numpy())
    spots = {currency.code: currency.spot for currency in CURRENCIES}
    size = pl.col("notional") * pl.col("currency").replace_strict(spots, default=None)
    swaps = trades_of(tmp_path).with_columns(worth=pl.lit(npv) / size).filter(product="swap")
    new, old = (swaps.filter((pl.col("start") > AS_OF.item()).eq(is_new))["worth"].abs() for is_new in (True, False))
    assert len(new) > 10 and new.max() < 0.005 < old.mean()


def test_only_the_seed_changes_the_bytes_and_the_trades_change_nothing_else(tmp_path):
    books = {"first": {}, "again": {}, "larger": {"trades": 900}, "reseeded": {"seed": 2}}
    for name, sizes in books.items():
        generate(tmp_path / name, **sizes)
    first, again, larger, reseeded = (contents(tmp_path / name) for name in books)
    assert first == again
    assert [path.name for path in first if first[path] != larger[path]] == ["trades.csv"]
    assert all(first[path] != reseeded[path] for path in first)


def test_credit_is_mixed_and_independent(tmp_path):
    generate(tmp_path, counterparties=100)
    market = yaml.safe_load((tmp_path / "job.yaml").read_text())["market"]
    assert 65 < sum(name["model"] == "cir" for name in market["credit"].values()) < 95
    assert "credit" not in str(market["correlations"])


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"trades": 19}, "--trades: 19 is too few for 20 counterparties"),
        ({"counterparties": 0}, "--counterparties: must be from 1"),
        ({"currencies": 14}, "--currencies: must be from 1 to 13, not 14"),
        ({"years": 51}, "--years: must be from 1 to 50"),
        ({"seed": -1}, "--seed: must be from 0"),
    ],
)
def test_impossible_sizes_are_refused(tmp_path, capsys, sizes, message):
    assert generate(tmp_path / "book", **sizes) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "book").exists()


def test_nothing_is_overwritten(tmp_path, capsys):
    (tmp_path / "fixings.csv").write_text("mine")
    before = contents(tmp_path)
    assert generate(tmp_path) == 2
    assert "already has fixings.csv" in capsys.readouterr().err
    assert generate(tmp_path / "fixings.csv") == 2
    assert "cannot write here" in capsys.readouterr().err
    assert contents(tmp_path) == before
