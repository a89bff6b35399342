"""The kernel back ends that a test can run on."""

import shutil
import sys

import pytest

from tests.support import fake_cupy
from xva_cluster._xva.kernels.device import gpu_problem

_CUDA = ["cuda_built_for_host", pytest.param("cuda_on_device", marks=pytest.mark.gpu)]


def _use(back_end, monkeypatch):
    if back_end == "cuda_built_for_host":
        if not shutil.which("g++"):
            pytest.skip("g++ is not installed")
        monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    elif back_end == "cuda_on_device" and (problem := gpu_problem()):
        pytest.skip(problem)


@pytest.fixture(params=_CUDA)
def cupy(request, monkeypatch):
    """CuPy, or its stand-in."""
    _use(request.param, monkeypatch)
    return sys.modules["cupy"]


@pytest.fixture(params=["numba", *_CUDA])
def gpu(request, monkeypatch):
    """The `gpu` argument for each back end."""
    _use(request.param, monkeypatch)
    return request.param != "numba"
