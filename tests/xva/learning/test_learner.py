import pytest
import torch

from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.learning.features import Features
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.model import Model
from xva_cluster._xva.learning.network import Network
from xva_cluster._xva.learning.settings import Training


def draw(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def fit(features, labels, start=None, positive=False, **training):
    return Learner(Training(**training), SoloGroup()).fit_mean(features, labels, start, positive=positive)


def relative_error(prediction, truth):
    return float((prediction - truth).square().mean().sqrt() / truth.std())


def test_each_head_recovers_its_own_linear_function_whatever_the_units():
    features = Features(0.03 + 1e-3 * draw(1, 2, 4096), 1e8 * draw(2, 2, 3, 1, 4096))
    slopes = torch.tensor([2.0, -5.0])[:, None, None, None]
    truth = slopes * features.by_head + 1e11 * features.market[1]
    _, prediction = fit(features, truth, hidden=())
    assert relative_error(prediction, truth) < 1e-4


@pytest.mark.parametrize("mode", ["sync", "hogwild"])
@pytest.mark.parametrize("hidden", [(32,), (16, 16)])
def test_a_network_learns_what_a_linear_fit_cannot(mode, hidden):
    def sample(seed):
        features = Features(draw(seed, 3, 16384), draw(seed + 1, 1, 1, 1, 16384))
        return features, features.by_head * features.market[0] + features.market[1].abs()

    features, truth = sample(1)
    fresh, fresh_truth = sample(3)
    labels = truth + draw(5, *truth.shape)
    assert relative_error(fit(features, labels, hidden=())[0].predict(fresh), fresh_truth) > 0.95
    model, _ = fit(features, labels, mode=mode, hidden=hidden, updates=100, learning_rate=0.02)
    assert relative_error(model.predict(fresh), fresh_truth) < 0.12


def test_pure_noise_is_shrunk_to_its_mean():
    features = Features(draw(1, 40, 512), torch.zeros(1, 1, 1, 512))
    labels = draw(2, 1, 1, 1, 512)
    assert fit(features, labels)[1].std() < 0.1  # least squares would give sqrt(73 / 512) = 0.38


@pytest.mark.parametrize("paths", [257, 512, 24576])
@pytest.mark.parametrize("seed", range(5))
def test_constant_features_give_the_mean_even_after_a_warm_start(paths, seed):
    varied = Features(draw(seed, 3, paths), draw(seed + 1, 2, 1, 2, paths))
    labels = (varied.by_head[:, :, :1] + 0.1 * draw(9, paths)).exp()
    start, _ = fit(varied, labels, learning_rate=0.2)
    _, prediction = fit(Features(torch.full((3, paths), 0.3), torch.full((2, 1, 2, paths), 7.7)), labels, start)
    assert torch.allclose(prediction, labels.mean(dim=3, keepdim=True), rtol=1e-4)


def test_a_positive_fit_is_never_negative_and_keeps_the_mean():
    features = Features(draw(1, 1, 4096), torch.zeros(1, 1, 1, 4096))
    labels = (features.market - 1).clamp(min=0)[None, None]
    model, prediction = fit(features, labels, positive=True, hidden=())
    assert prediction.min() == 0 and float(prediction.mean()) == pytest.approx(float(labels.mean()), rel=1e-5)
    assert torch.equal(Model.from_arrays(model.to_arrays(), torch.device("cpu")).predict(features, True), prediction)


def test_a_feature_seen_on_a_few_paths_does_not_blow_up_on_fresh_ones():
    own = torch.zeros(1, 1, 1, 4096)
    own[..., :2] = 1e-6
    model, _ = fit(Features(draw(1, 1, 4096), own), draw(2, 1, 1, 1, 4096))
    assert model.predict(Features(torch.zeros(1, 1), torch.ones(1, 1, 1, 1))).abs() < 0.2


def test_a_warm_start_is_the_same_function_under_the_new_standardisation():
    features = Features(draw(1, 2, 4096), draw(2, 1, 1, 1, 4096))
    start, _ = fit(features, features.by_head.square(), updates=50)
    moved = Features(0.7 * features.market + 0.4, 0.8 * features.by_head - 0.2)
    model, _ = fit(moved, moved.by_head, start, learning_rate=1e-12)
    before, after = (m.network.forward(m.parameters, m.inputs.apply(moved)) for m in (start, model))
    assert torch.allclose(before, after, atol=1e-4)


def test_a_feature_that_widens_at_every_date_does_not_blow_the_weights_up():
    model = None
    for date in range(30):
        noise = draw(date, 1, 1, 1, 1024)
        model, prediction = fit(Features(draw(99, 1, 1024), 1.9**date * noise), noise.abs(), model, updates=2)
    assert model.parameters.abs().max() < 10
    assert relative_error(prediction, noise.abs()) < 0.2


@pytest.mark.parametrize(("hidden", "outputs"), [((7,), 1), ((7,), 2), ((6, 5, 4), 2)])
def test_the_written_gradient_is_autograds(hidden, outputs):
    network = Network(3, 2, hidden, outputs)
    inputs = Features(draw(1, 3, 50), draw(2, 4, 1, 2, 50))
    parameters = draw(3, 4, len(network.initial_parameters(0))).requires_grad_()
    wanted = draw(4, 4, 1, outputs, 50)
    (network.forward(parameters, inputs) - wanted).square().mean(dim=3).sum().backward()
    found = network.square_error_gradient(parameters.detach(), inputs, wanted)
    assert torch.allclose(found, parameters.grad, rtol=1e-4, atol=1e-5 * parameters.grad.abs().max().item())


@pytest.mark.parametrize("mode", ["sync", "hogwild"])
def test_a_head_is_fitted_alike_alone_and_among_many_that_come_and_go(mode):
    def fitted(heads):
        learner = Learner(Training(mode=mode, updates=4), SoloGroup())
        model = None
        for date in range(3):
            own = draw(date, 70, 1, 2, 1024)
            is_running = torch.arange(70) % 3 >= 2 - date  # a third more at each date
            labels = (own[:, :, :1].abs() + draw(9, 1024)) * is_running[:, None, None, None]
            features = Features(draw(5, 2, 1024), own[heads])
            model, prediction = learner.fit_mean(features, labels[heads], model, date, positive=True)
            assert len(model.parameters) == is_running[heads].sum() and not prediction[~is_running[heads]].any()
        return model, features, prediction

    model, features, together = fitted(torch.arange(70))
    assert torch.equal(Model.from_arrays(model.to_arrays(), torch.device("cpu")).predict(features, True), together)
    assert torch.allclose(model.predict(features), together, atol=1e-4)
    some = torch.tensor([68, 2, 41])
    assert torch.allclose(fitted(some)[2], together[some], atol=2e-3)
    assert torch.allclose(model.of_heads(some).predict(features.of_heads(some)), together[some], atol=1e-4)
    late = torch.tensor([66, 1])
    assert torch.allclose(fitted(late)[2], together[late], atol=2e-3)
