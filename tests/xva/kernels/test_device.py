"""A worker that was given a GPU never drops back to the CPU."""

import sys
from types import SimpleNamespace

import pytest

from tests.support import books
from xva_cluster._xva.errors import DeviceError
from xva_cluster._xva.exposure.simulator import Simulator

WITHOUT_DEVICE = SimpleNamespace(cuda=SimpleNamespace(is_available=lambda: False))


@pytest.mark.parametrize(("module", "message"), [(None, "CuPy is not installed"), (WITHOUT_DEVICE, "no CUDA device")])
def test_an_unusable_gpu_is_an_error(monkeypatch, module, message):
    compiled = books.compiled_book_of(books.market_of(), books.grid(1, 1))
    monkeypatch.setitem(sys.modules, "cupy", module)
    with pytest.raises(DeviceError, match=message):
        Simulator(compiled, gpu=True)
