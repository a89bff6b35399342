"""Network bumps: a network learns the change in CVA from the bumps, and is differentiated at no bump.

These are the AAD bumps of Crépey et al. 2024, eqs. (4) and (5) and algorithm 1, though we differentiate the network by
central differences.
"""

from collections.abc import Sequence

import numpy as np
import torch

from ...arrays import Floats
from ...learning.features import Features
from ...learning.learner import Learner
from .designs import LARGEST_GROUP, Design

FITS = 16  # on disjoint paths; their scatter gives the error
_STEP = 0.05


def network_deltas(designs: Sequence[Design], changes: Sequence[Floats], learner: Learner) -> list[Floats]:
    """Return each design's deltas in the form of `Design.deltas`, with one replicate for each fit.

    Every pair of a design and a fit is one head of a single batched regression.
    """
    signs = np.stack(
        [np.pad(design.signs, [(0, 0), (0, LARGEST_GROUP - len(design.parameters))]) for design in designs]
    )
    gaps = np.stack([change[:, 0] - change[:, 1] for change in changes]).reshape(*signs.shape[:2], FITS, -1)
    # Samples run by draw, then trial, then mirror image, so that the held-out ones cover every trial.
    labels = np.stack([gaps, -gaps], axis=-1).transpose(0, 2, 3, 1, 4).reshape(len(designs) * FITS, 1, 1, -1)
    inputs = np.tile(np.stack([signs, -signs], axis=2).reshape(len(signs), -1, LARGEST_GROUP).mT, gaps.shape[-1])

    def features(bumps: np.ndarray) -> Features:
        return Features(torch.zeros(1, bumps.shape[-1]), torch.tensor(bumps, dtype=torch.float32)[:, None])

    model, _ = learner.fit_mean(features(inputs.repeat(FITS, axis=0)), torch.tensor(labels, dtype=torch.float32))
    steps = np.tile(np.hstack([np.eye(LARGEST_GROUP), -np.eye(LARGEST_GROUP)]) * _STEP, (len(labels), 1, 1))
    up, down = model.predict(features(steps)).double().numpy().reshape(len(designs), FITS, 2, -1).transpose(2, 0, 3, 1)
    return [slopes[: len(design.parameters)] for design, slopes in zip(designs, (up - down) / (2 * _STEP), strict=True)]
