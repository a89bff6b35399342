import pickle
import shutil
import warnings

import numpy as np
import pytest
import xarray

from xva_cluster._cluster.chunks import ChunkedArray
from xva_cluster._cluster.locations import locate
from xva_cluster._cluster.store import ArraySpec, BlockStore, StoreError

DATES = np.array(["2027-01-01", "2027-07-01", "2028-01-01", "2028-07-01", "2300-01-01"], dtype="datetime64[D]")
COORDS = {"date": DATES, "name": np.array(["a", "Crédit"]), "level": np.array([0.0, 0.99])}
ARRAYS = {
    "cube": ArraySpec(("date", "name", "path"), (5, 2, 10), (2, 2, 4), attrs={"units": "EUR"}),
    "flag": ArraySpec(("lane",), (10,), (4,), dtype="int16"),
}
CUBE = np.arange(100, dtype=np.float32).reshape(5, 2, 10)


def write(store, start):
    store.write_block(start, {"cube": CUBE[..., start : start + 4]})


@pytest.fixture
def store(tmp_path):
    store = BlockStore(locate(tmp_path / "cube.zarr"), locate(tmp_path / "markers"))
    store.create(ARRAYS, COORDS, {"format": 1})
    for start in (0, 4, 8):
        write(store, start)
        store.write_block(start, {"flag": np.zeros(10, np.int16)[start : start + 4]})
    return store


def test_creating_again_writes_nothing(store, monkeypatch):
    written = []
    monkeypatch.setattr(type(store.root), "write_bytes", lambda file, *parts: written.append(file.path.name))
    store.create(ARRAYS, COORDS, {"format": 1})
    assert written == []
    store.create(ARRAYS, COORDS, {"format": 2})
    assert written == ["zarr.json"]


def test_reads_what_was_written_also_after_pickling(store):
    copy = pickle.loads(pickle.dumps(store))
    np.testing.assert_array_equal(copy.read("cube"), CUBE)
    np.testing.assert_array_equal(copy.read("cube", -1, slice(None), slice(3, 9)), CUBE[-1, :, 3:9])
    assert copy.committed("path") == {0, 4, 8}
    assert copy.committed("other") == set()
    assert all(copy.verify("path", start) for start in (0, 4, 8))


def test_chunks_equal_to_the_fill_value_are_stored(store):
    store.write_block(0, {"cube": np.full((5, 2, 4), np.nan, np.float32)})
    assert store.verify("path", 0)
    assert not store.read("flag").any()


def test_xarray_opens_the_store_without_warnings(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        store = BlockStore(locate(tmp_path / "cube.zarr"), locate(tmp_path / "markers"))
        store.create(ARRAYS, COORDS, {"format": 1})
        write(store, 0)
        for dataset in (xarray.open_zarr(store.root.path), store.open_dataset()):
            chosen = dataset["cube"].sel(name="Crédit", date="2027-07-01")
            np.testing.assert_array_equal(chosen[:4], CUBE[1, 1, :4])
            np.testing.assert_array_equal(dataset["date"], DATES)
            assert dataset["level"].values.tolist() == [0.0, 0.99]
            assert (dataset.attrs, chosen.attrs) == ({"format": 1}, {"units": "EUR"})


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-5] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("harm", "problem"),
    [(lambda path: path.unlink(), "missing"), (flip_a_bit, "damaged"), (lambda path: path.write_bytes(b""), "damaged")],
)
def test_a_bad_chunk_is_named_and_can_be_rewritten(store, harm, problem):
    harm(store.root.path / "cube/c/2/0/2")
    with pytest.raises(StoreError, match=f"cube/c/2/0/2.*{problem}"):
        store.read("cube", slice(1, None))
    with pytest.raises(StoreError if problem == "missing" else ValueError):
        store.open_dataset()["cube"].load()
    assert [store.verify("path", start) for start in (0, 4, 8)] == [True, True, False]
    np.testing.assert_array_equal(store.read("cube", 0), CUBE[0])
    write(store, 8)
    np.testing.assert_array_equal(store.read("cube"), CUBE)


def test_chunks_without_a_marker_are_refused(store):
    store.read("cube")
    store.discard("path")
    assert store.committed("path") == set()
    assert not store.verify("path", 4)
    with pytest.raises(StoreError, match=r"cube/c/0/0/1.*not committed"):
        store.read("cube", 0, 0, 5)
    with pytest.raises(StoreError, match="not committed"):
        pickle.loads(pickle.dumps(store.open_dataset()))["cube"].load()
    assert store.verify("lane", 4)


def test_an_interrupted_write_leaves_the_block_uncommitted(store, monkeypatch):
    store.discard("path")
    write(store, 0)

    def disk_full(*args):
        raise OSError("disk full")

    monkeypatch.setattr(ChunkedArray, "write", disk_full)
    with pytest.raises(OSError, match="disk full"):
        write(store, 4)
    assert store.committed("path") == {0}


def test_a_block_with_a_damaged_marker_does_not_verify(store, tmp_path):
    (tmp_path / "markers/path/4.json").write_bytes(b"")
    assert not store.verify("path", 4)


def test_create_keeps_chunks_and_completes_an_interrupted_create(store):
    shutil.rmtree(store.root.path / "level")
    (store.root.path / "name/c/0").unlink()
    (store.root.path / "zarr.json").unlink()
    store.create(ARRAYS, COORDS, {"format": 1})
    dataset = store.open_dataset()
    np.testing.assert_array_equal(dataset["cube"], CUBE)
    assert dataset["name"].values.tolist() == ["a", "Crédit"]
    assert "level" in dataset


def test_create_adds_arrays_later(store):
    store.create({"later": ArraySpec(("path",), (10,), (5,))}, {}, {"stage": 2})
    assert set(store.open_dataset()) == {"cube", "flag", "later"}
    assert store.open_dataset().attrs == {"format": 1, "stage": 2}


def test_create_refuses_a_store_made_for_something_else(store):
    with pytest.raises(StoreError, match="'flag' exists"):
        store.create({"flag": ArraySpec(("lane",), (10,), (5,), dtype="int16")}, {}, {})
    with pytest.raises(StoreError, match="other labels"):
        store.create({}, {"name": np.array(["a", "b"])}, {})


@pytest.mark.parametrize(("start", "width"), [(2, 4), (12, 4), (-4, 4), (0, 3), (8, 4)])
def test_a_write_must_be_exactly_one_block(store, start, width):
    with pytest.raises(ValueError, match="array 'cube'"):
        store.write_block(start, {"cube": CUBE[..., :width]})
    assert store.committed("path") == {0, 4, 8}


def test_bad_names_are_refused(store, tmp_path):
    with pytest.raises(StoreError, match="no array 'cub'"):
        store.read("cub")
    with pytest.raises(StoreError, match="no array 'cub'"):
        store.write_block(0, {"cub": CUBE[..., :4]})
    with pytest.raises(ValueError, match="dimension 'name'"):
        store.create(ARRAYS, {"name": np.array(["a"])}, {})
