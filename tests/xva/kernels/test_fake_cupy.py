"""The stand-in for CuPy is as strict as the tests of the device code path assume."""

import shutil

import numpy as np
import pytest

from tests.support import fake_cupy

FILL = """
typedef long long i64;
extern "C" __global__ void fill(float* out, i64 value) { out[blockIdx.x * blockDim.x + threadIdx.x] = value; }
"""


@pytest.mark.parametrize(
    "mix",
    [
        lambda device, host: device + host,
        lambda device, host: host * device,
        lambda device, host: np.asarray(device),
        lambda device, host: np.exp(device),
        lambda device, host: fake_cupy.maximum(device, host),
        lambda device, host: device[host],
        lambda device, host: device.__setitem__(..., host),
        lambda device, host: host.__setitem__(..., device),
    ],
)
def test_host_and_device_arrays_do_not_mix(mix):
    with pytest.raises(TypeError):
        mix(fake_cupy.arange(3), np.arange(3))


@pytest.mark.skipif(not shutil.which("g++"), reason="g++ is not installed")
def test_launches_are_checked_against_the_signature():
    fill = fake_cupy.RawModule(code=FILL).get_function("fill")
    out = fake_cupy.empty(4, np.float32)
    seven = np.int64(7)
    assert np.isnan(out.get()).all()
    for wrong in [(out,), (out, np.int32(7)), (out.astype(float), seven), (out[::2], seven), (out.get(), seven)]:
        with pytest.raises(TypeError):
            fill((1,), (2,), wrong)
    fill((2,), (2,), (out, seven))
    assert out.get().tolist() == [7] * 4
