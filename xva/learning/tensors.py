"""Small tools for PyTorch tensors, on a CPU or a GPU."""

import math

import numpy as np
import torch
from torch import Tensor

from ..arrays import DeviceArray

_GPU_FACTOR = 128  # a GPU wants few, large calls


def as_tensor(array: DeviceArray) -> Tensor:
    """Return a tensor that shares the memory of a NumPy or CuPy array."""
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.from_dlpack(array)


def spans(count: int, size: int, like: Tensor) -> list[slice]:
    """Split range(count) into slices of `size`, or into larger ones if `like` is on a GPU."""
    size = max(size, 1) * (_GPU_FACTOR if like.is_cuda else 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def normal_density(scores: Tensor) -> Tensor:
    return (-scores.square() / 2).exp() / math.sqrt(2 * math.pi)
