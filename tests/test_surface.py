"""A program written against a release keeps working, so a line of data/surface.txt may be widened but never lost."""

import pkgutil
from pathlib import Path

import xva_cluster
from tests.support.surface import surface

PINNED = set((Path(__file__).parent / "data" / "surface.txt").read_text().splitlines())


def test_nothing_that_was_offered_has_gone_or_changed():
    assert sorted(PINNED - surface()) == []


def test_whatever_is_new_is_offered_on_purpose():
    assert sorted(surface() - PINNED) == [], "if these are meant to last, add them to tests/data/surface.txt"


def test_everything_else_is_private():
    assert [name for name in vars(xva_cluster) if not name.startswith("_")] == []
    assert [module.name for module in pkgutil.iter_modules(xva_cluster.__path__) if module.name[0] != "_"] == []
    assert dir(xva_cluster) == sorted(xva_cluster.__all__)
