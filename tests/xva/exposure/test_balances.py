import numpy as np

from xva_cluster._xva.exposure.collateral import Collateral


def test_calls_that_resume_from_a_balance_give_the_balances_of_unbroken_ones():
    terms = np.array([[1.0, 0.5, 0.8, 0.4, 0.3]])
    collateral = Collateral(np.array([0]), terms, active=np.arange(6)[:, None] < 5)
    values = np.random.default_rng(1).normal(size=(6, 1, 256)).cumsum(axis=0).astype(np.float32)
    unbroken = np.empty_like(values)
    collateral.fill(unbroken, values, 0)
    resumed = np.empty_like(values[2:])
    collateral.fill(resumed, values[2:], 2, unbroken[2])
    assert unbroken[4].all() and not unbroken[5].any()
    np.testing.assert_allclose(resumed, unbroken[2:], atol=1e-6)
