import numpy as np
import pytest
import torch

from xva_cluster._xva.adjustments.defaults import Defaults
from xva_cluster._xva.adjustments.settings import FundingCapitalSettings
from xva_cluster._xva.adjustments.snapshot import Snapshot
from xva_cluster._xva.adjustments.survivors import Names, SurvivorSums

SCENARIOS = 3
PATHS = 700
SHOCKS = 2


def names_at(rng, count, hazard):
    def amounts():
        return torch.tensor(1e11 * rng.lognormal(0, 2, (count, PATHS))).float()

    drivers = torch.tensor(hazard * (1 + rng.random((count + SHOCKS, PATHS)))).float()
    ones = torch.ones(PATHS)
    value = amounts() - amounts()
    rates = amounts() / 1e14
    now = Snapshot(
        0, ones[None], ones, value, value, amounts(), amounts(), rates, drivers[:count], drivers, ones, False
    )
    return Names(now, amounts(), amounts())


@pytest.mark.parametrize("count", [2, 400])
def test_the_tiled_sums_are_the_plain_ones_even_where_a_fourth_power_overflows(count):
    rng = np.random.default_rng(1)
    names = names_at(rng, count, 0.3)
    later = names_at(rng, count, 0.6)
    thresholds = rng.exponential(size=(count + SHOCKS, SCENARIOS, PATHS)).astype(np.float32)
    members = rng.random((count, SHOCKS)) < 0.4
    defaults = Defaults(torch.tensor(thresholds), torch.tensor(members).float())
    sums = SurvivorSums.of(
        names, later, defaults, FundingCapitalSettings(netting="counterparty", jump_to_default=False)
    )

    now = names.snapshot
    then = later.snapshot
    fired = thresholds < now.driver_hazard.numpy()[:, None]
    alive = ~fired[:count] & ~(members[:, :, None, None] & fired[count:]).any(axis=1)
    exposed = now.loss_if_default.double()
    rate = now.intensity.double()
    survival = (now.hazard - then.hazard).double().exp()
    expected = {
        "unsecured_less_mva": now.unsecured.clamp(min=0),
        "cva": names.cva,
        "loss": now.step_loss,
        "later_loss": then.step_loss,
        "hedged": (1 - survival) * then.step_loss + survival * later.cva,
        "loss_if_default": exposed,
        "loss_rate": rate * exposed,
        "second_moment": rate * exposed**2,
        "fourth_moment": rate * exposed**4,
    }
    for name, by_name in expected.items():
        assert np.allclose(getattr(sums, name), (alive * by_name.double().numpy()[:, None]).sum(axis=0), rtol=1e-5), (
            name
        )
    assert np.array_equal(sums.largest, (alive * now.loss_if_default.numpy()[:, None]).max(axis=0))
    assert np.array_equal(sums.any_alive, alive.any(axis=0))
    assert np.array_equal(sums.named_cva, (alive * names.cva.numpy()[:, None])[: 2 if count == 2 else 0])
