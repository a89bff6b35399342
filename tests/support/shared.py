"""Reference material that belongs to other projects, read in place from beside the checkout."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = Path(os.environ.get("XVA_SHARED", ROOT.parent / "shared"))
PUBLISHED = SHARED / "reference" / "published"
ORE_CASES = ROOT / "tests" / "data" / "ore"

needs_shared = pytest.mark.skipif(not PUBLISHED.is_dir(), reason=f"the reference books are not in {SHARED}")
