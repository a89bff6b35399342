"""The manual's code blocks, and a copy of the package to try them on."""

import re
import shutil
from pathlib import Path

import xva_cluster

FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
_PACKAGE = Path(xva_cluster.__file__).parent


def examples(page, language):
    return [text for own, text in FENCE.findall(page.read_text()) if own == language]


def copy_package(folder):
    """The copy's kernels are a link, so that it shares Numba's cache."""
    package = shutil.copytree(_PACKAGE, folder / _PACKAGE.name, ignore=shutil.ignore_patterns("kernels"))
    (package / "_xva/kernels").symlink_to(_PACKAGE / "_xva/kernels")
    return package
