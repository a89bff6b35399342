"""A strict stand-in for CuPy that runs on the host, to be put in `sys.modules["cupy"]`.

Its arrays never mix with NumPy's, and its kernels are the CUDA source built by g++. It shows that the device code
path is consistent. It shows nothing about a real device's rounding, races, memory limits or speed.
"""

import ctypes
import functools
import operator
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

_SHIM = Path(__file__).with_name("cuda_host_shim.h")
_C_TYPES = {"float": np.float32, "double": np.float64, "u32": np.uint32, "u64": np.uint64, "i64": np.int64}
_MOST_THREADS_PER_BLOCK = 1024
# NumPy functions that CuPy has too, with the same meaning.
_FUNCTIONS = {
    *("abs", "add", "subtract", "multiply", "divide", "negative", "maximum", "minimum", "where", "clip"),
    *("exp", "expm1", "log", "log1p", "sqrt", "tanh", "isfinite", "sum", "cumsum", "einsum", "matmul"),
    *("arange", "zeros", "ones", "full", "zeros_like", "ones_like", "repeat", "stack", "concatenate", "take"),
    *("ascontiguousarray", "broadcast_to", "copyto", "partition"),
}
_METHODS = {"astype", "copy", "fill", "reshape", "ravel", "transpose", "swapaxes", "sum", "mean", "max", "min", "any"}
_METHODS |= {"clip"}
_ATTRIBUTES = {"shape", "dtype", "size", "ndim", "nbytes", "flags"}

cuda = SimpleNamespace(is_available=lambda: True)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, memory: np.ndarray) -> None:
        self._memory = memory

    def __array__(self, *_args: Any, **_options: Any) -> np.ndarray:
        raise TypeError("implicit conversion to a NumPy array; use .get()")

    def __bool__(self) -> bool:
        return bool(self._memory)

    def __len__(self) -> int:
        return len(self._memory)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return _on_device(getattr(self._memory, name))
        if name in _ATTRIBUTES:
            return getattr(self._memory, name)
        raise AttributeError(name)

    def get(self) -> np.ndarray:
        return self._memory.copy()


def _unwrap(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrap, value))
    return value._memory if isinstance(value, ndarray) else value


def _on_device(function: Callable) -> Callable:
    def call(*arguments: Any, **options: Any) -> Any:
        result = function(*_unwrap(arguments), **{name: _unwrap(value) for name, value in options.items()})
        # Where NumPy gives a scalar, CuPy gives a 0-d device array.
        return ndarray(np.asarray(result)) if isinstance(result, np.ndarray | np.generic) else result

    return call


_ARITHMETIC = [prefix + name for name in ("add", "sub", "mul", "truediv", "pow", "matmul") for prefix in ("", "r", "i")]
for _name in (*_ARITHMETIC, "neg", "abs", "lt", "le", "gt", "ge", "eq", "ne", "or"):
    setattr(ndarray, f"__{_name}__", _on_device(getattr(np.ndarray, f"__{_name}__")))
ndarray.__getitem__ = _on_device(operator.getitem)
ndarray.__setitem__ = _on_device(operator.setitem)


def __getattr__(name: str) -> Any:
    if name in _FUNCTIONS:
        return _on_device(getattr(np, name))
    raise AttributeError(f"the stand-in for CuPy has no {name}; add it if CuPy has")


def asarray(values: Any, dtype: Any = None) -> ndarray:
    if isinstance(values, ndarray):
        return ndarray(np.asarray(values._memory, dtype))
    return ndarray(np.array(values, dtype))


def empty(shape: Any, dtype: Any = float) -> ndarray:
    """Every bit is set, which is NaN in a float, so that reading what was never written shows."""
    memory = np.empty(shape, dtype)
    memory.reshape(-1).view(np.uint8).fill(0xFF)
    return ndarray(memory)


def empty_like(array: ndarray, dtype: Any = None) -> ndarray:
    return empty(array.shape, dtype or array.dtype)


class RawModule:
    def __init__(self, *, code: str, options: tuple[str, ...] = ()) -> None:
        self._signatures = _signatures(code)
        self._library = _build(code, options)

    def get_function(self, name: str) -> Callable:
        return functools.partial(self._launch, name)

    def _launch(self, name: str, grid: tuple[int], block: tuple[int], arguments: tuple) -> None:
        (blocks,) = grid
        (threads,) = block
        parameters = self._signatures[name]
        if not (0 < blocks < 2**31 and 0 < threads <= _MOST_THREADS_PER_BLOCK):
            raise ValueError(f"{name}: CUDA cannot launch {blocks} blocks of {threads} threads")
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}")
        cells = [_argument_bytes(*pair) for pair in zip(parameters, arguments, strict=True)]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        getattr(self._library, f"launch_{name}")(blocks, threads, pointers)


def _argument_bytes(parameter: str, argument: Any) -> np.ndarray:
    """CuPy passes pointers and scalars unchecked, so a mismatch there would be a silently wrong number."""
    dtype = next(_C_TYPES[word] for word in re.findall(r"\w+", parameter) if word in _C_TYPES)
    if "*" not in parameter:
        if not isinstance(argument, np.generic) or argument.dtype != dtype:
            raise TypeError(f"{parameter} was given {argument!r}")
        return np.array(argument)
    if not isinstance(argument, ndarray) or argument.dtype != dtype or not argument.flags.c_contiguous:
        raise TypeError(f"{parameter} needs a contiguous device array of {dtype.__name__}")
    return np.array(argument._memory.ctypes.data if argument.size else 0, dtype=np.uintp)


def _signatures(code: str) -> dict[str, list[str]]:
    kernels = re.findall(r'extern "C" __global__ void (\w+)\(([^)]*)\)', code)
    return {name: [parameter.strip() for parameter in parameters.split(",")] for name, parameters in kernels}


@functools.cache
def _build(code: str, options: tuple[str, ...]) -> ctypes.CDLL:
    source = code + "".join(f"\nEXPORT_LAUNCHER({name})" for name in _signatures(code))
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/kernels.so"
        command = ["g++", "-O1", "-Wall", "-Werror", "-shared", "-fPIC", *options, "-include", str(_SHIM)]
        subprocess.run([*command, "-x", "c++", "-", "-o", library], input=source, text=True, check=True)
        return ctypes.CDLL(library)
