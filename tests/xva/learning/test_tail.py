import pytest
import torch

from tests.support import gaussian
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.learning.features import Features
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.settings import Training
from xva_cluster._xva.learning.tail import TailModel, fit_tail

LEVEL = 0.975


def fit(features, labels, **training):
    settings = {"updates": 200, "batch": 256, "learning_rate": 0.06, "hidden": (32, 32)} | training
    model, _ = fit_tail(Learner(Training(**settings), SoloGroup()), features, labels, LEVEL)
    return TailModel.from_arrays(model.to_arrays(), torch.device("cpu"))


@pytest.mark.parametrize(
    ("quantile", "shortfall"),
    [
        ("single", "two_step"),
        ("single", "joint"),
        ("level_input", "two_step"),
        ("level_input_unpenalised", "two_step"),
        ("level_grid", "two_step"),
        ("level_grid", "joint"),
    ],
)
def test_var_and_es_match_the_gaussian_closed_forms(quantile, shortfall):
    features, labels, *_ = gaussian.sample(3, 2**17, seed=1)
    fresh, _, *law = gaussian.sample(3, 2**14, seed=2)
    model = fit(features, labels, quantile=quantile, shortfall=shortfall)
    var, es = model.predict(fresh)
    assert gaussian.relative_error(var, gaussian.var(*law, LEVEL)) < 0.12
    assert gaussian.relative_error(es, gaussian.shortfall(*law, LEVEL)) < 0.12
    if quantile != "single":
        low, high = (model.quantile(fresh, level) for level in (0.9, 0.995))
        assert gaussian.relative_error(low, gaussian.var(*law, 0.9)) < 0.15
        assert gaussian.relative_error(high, gaussian.var(*law, 0.995)) < 0.15
        assert (low > high).float().mean() <= (0 if quantile == "level_grid" else 0.002)


def test_the_linear_learner_finds_a_linear_var_and_es():
    draws = torch.Generator().manual_seed(3)
    x = torch.rand(1, 2**17, generator=draws)
    mean = 2 * x[0]
    deviation = 1 + x[0]
    labels = (mean + deviation * torch.randn(2**17, generator=draws))[None, None, None]
    features = Features(x, torch.empty(1, 1, 0, 2**17))
    var, es = fit(features, labels, hidden=()).predict(features)
    assert gaussian.relative_error(var, gaussian.var(mean, deviation, LEVEL)) < 0.04
    assert gaussian.relative_error(es, gaussian.shortfall(mean, deviation, LEVEL)) < 0.04
