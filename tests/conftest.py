import pytest


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """As in a worker. More threads only slow tensors this small."""
    import torch

    torch.set_num_threads(1)
