"""The forward equation, the pricer's samples and its loss."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from tests.support.local_volatility_cases import KNOWN, SPOT, log_forward, points, quantlib_volatilities
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.calibration.forward_equation import implied_volatilities
from xva_cluster._xva.calibration.quoting import black
from xva_cluster._xva.calibration.sobolev.inputs import Options
from xva_cluster._xva.calibration.sobolev.network import (
    DIRECTIONAL,
    initial_parameters,
    layers_of,
    parameter_count,
    sobolev_loss,
)
from xva_cluster._xva.calibration.sobolev.pricer import Pricer, ValidationSet
from xva_cluster._xva.calibration.sobolev.samples import Samples, draw_samples, simulated_corrections
from xva_cluster._xva.calibration.sobolev.settings import PUBLISHED, Box, SobolevTraining
from xva_cluster._xva.calibration.sobolev.training import Trainer
from xva_cluster._xva.models.local_volatility import LocalVolatility

SURFACE = LocalVolatility(np.array(KNOWN["times"]), np.log(KNOWN["prices"]), np.array(KNOWN["volatilities"]))
TINY = SobolevTraining(samples=256, paths=2, steps=4, hidden=(8,), updates=8, batch=16)


def by_equation(surface, options):
    days, strikes = np.array(options).T
    return implied_volatilities(surface, log_forward, days / 365, strikes)


def test_the_forward_equation_gives_black_the_mean_variance():
    surface = LocalVolatility(np.array([0.0, 5.0]), np.zeros(1), np.array([[0.2], [0.4]]))
    options = points([14, 365, 1825], [-3, -1, 0, 0.01, 3])
    end = 0.2 + 0.04 * np.array(options)[:, 0] / 365
    assert by_equation(surface, options) == pytest.approx(np.sqrt((0.2**2 + 0.2 * end + end**2) / 3), abs=3e-4)


def test_the_forward_equation_matches_quantlib_on_a_skew_and_a_steep_curve():
    options = points([30, 730], [-2.5, 0, 1.5])
    assert by_equation(SURFACE, options) == pytest.approx(quantlib_volatilities(KNOWN, options, 500), abs=3e-4)


def equation_prices(options):
    found = []
    for surface, *terms in zip(options.surfaces, options.expiries, options.moneyness, options.carry, strict=True):
        expiry, moneyness, carry = (own.numpy()[None] for own in terms)
        local = LocalVolatility(SURFACE.times, SURFACE.log_prices - np.log(SPOT), surface.numpy())
        volatility = implied_volatilities(local, carry.__mul__, expiry, np.exp(moneyness + carry * expiry))
        found.append(black(1.0, np.exp(moneyness), volatility * np.sqrt(expiry))[0])
    return np.array(found)


@pytest.mark.parametrize(("expiry", "moneyness"), [(0.4, -0.25), (1.5, 0.2)])
def test_simulated_prices_and_their_derivatives_are_the_equation_s(expiry, moneyness):
    terms = (torch.tensor([own], dtype=torch.float64) for own in (expiry, moneyness, 0.04))
    point = Options(Box(), torch.tensor(SURFACE.values)[None], *terms).inputs()
    copies = point.repeat(64, 1).requires_grad_()
    options = Options.from_inputs(Box(), copies)
    normals = torch.randn(64, 48, 32, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    prices = options.prices(simulated_corrections(options, normals))
    # One node, the level, the expiry, the strike and the carry.
    directions = torch.eye(44, dtype=torch.float64)[[20, 40, 41, 42, 43]]
    found = torch.column_stack([prices.detach(), torch.autograd.grad(prices.sum(), copies)[0] @ directions.T]).numpy()
    moved = torch.cat([point, point + 0.02 * directions, point - 0.02 * directions])
    exact = equation_prices(Options.from_inputs(Box(), moved))
    exact = np.array([exact[0], *(exact[1:6] - exact[6:]) / 0.04])
    errors = found.std(axis=0) / 8
    assert (np.abs(found.mean(axis=0) - exact) < 4 * errors).all()
    assert errors.max() < 0.03 * exact[0]


@pytest.mark.parametrize("box", [Box(), PUBLISHED])
def test_a_sample_depends_on_its_seed_and_number_alone_and_is_in_the_box(box):
    whole = draw_samples(box, TINY, range(3))
    part = draw_samples(box, TINY, range(2, 3))
    for every, last in zip(whole, part, strict=True):
        torch.testing.assert_close(every[512:], last)
    assert not torch.equal(draw_samples(box, replace(TINY, seed=1), range(2, 3)).inputs, part.inputs)
    options = Options.from_inputs(box, whole.inputs)
    strikes = (options.moneyness + options.carry * options.expiries).exp()
    drawn = {"volatilities": options.surfaces, "expiries": options.expiries, "strikes": strikes, "carry": options.carry}
    for name, values in drawn.items():
        low, high = getattr(box, name)
        assert low - 1e-4 < values.min() < low + (high - low) / 20
        assert high - (high - low) / 10 < values.max() < high + 1e-4


def loss_and_gradient(method, signs):
    rng = torch.Generator().manual_seed(0)
    parameters = torch.randn(parameter_count((2, 5, 5)), generator=rng).requires_grad_()
    batch = Samples(*(torch.randn(shape, generator=rng) for shape in [(9, 2), (9,), (9, 2)]))
    weights = torch.tensor([[0.7, 0.2], [-0.4, 1.1]])
    loss = sobolev_loss(layers_of(parameters, (2, 5, 5)), batch, torch.tensor(signs).repeat(9, 1), method, weights)
    return torch.cat([loss.detach()[None], torch.autograd.grad(loss, parameters)[0]])


@pytest.mark.parametrize("method", DIRECTIONAL)
def test_random_signs_give_the_full_loss_and_its_gradient_in_the_mean(method):
    mean = (loss_and_gradient(method, [1.0, 1.0]) + loss_and_gradient(method, [1.0, -1.0])) / 2
    torch.testing.assert_close(mean, loss_and_gradient("full", [0.0, 0.0]), rtol=1e-4, atol=1e-4)


@cache
def trained(training, box=PUBLISHED):
    trainer = Trainer(box, training, SoloGroup())
    *_, parameters = trainer.rounds(initial_parameters(trainer.widths, training.seed))
    return Pricer(box, training.hidden, parameters.numpy())


@pytest.mark.parametrize(
    "change",
    [
        *({"samples": 512}, {"paths": 4}, {"steps": 5}, {"hidden": (9,)}, {"updates": 9}, {"batch": 17}, {"seed": 1}),
        *({"learning_rate": 0.1}, {"derivatives": "none"}, {"derivatives": "full"}, {"derivative_weight": 5}),
    ],
    ids=str,
)
def test_every_setting_changes_the_pricer(change):
    assert not np.array_equal(trained(replace(TINY, **change)).parameters, trained(TINY).parameters)


def test_derivatives_lower_the_error_at_equal_samples():
    """At this size they do not halve it. tests/benchmarks/sobolev.py has the full size."""
    box = Box(times=(0.25, 1.0), moneyness=(0.7, 1.0, 1.3), expiries=(0.5, 1.0))
    training = SobolevTraining(samples=256, paths=64, steps=48, hidden=(32, 32), updates=800, batch=64)
    reference = ValidationSet.of(box)
    sobolev, plain = (reference.errors(trained(replace(training, derivatives=own), box)) for own in ("tangent", "none"))
    assert sobolev["price_rmse"] < 0.8 * plain["price_rmse"]
