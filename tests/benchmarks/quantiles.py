"""The quantile learners on the 25-dimensional Gaussian test. Run: .venv/bin/python -m tests.benchmarks.quantiles"""

import time

import torch

from tests.support import gaussian
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.learning.learner import Learner
from xva_cluster._xva.learning.quantiles import FORMS
from xva_cluster._xva.learning.settings import Training
from xva_cluster._xva.learning.tail import fit_tail


def main():
    torch.set_num_threads(1)
    features, labels, *_ = gaussian.sample(25, 2**19, seed=1)
    fresh, _, *law = gaussian.sample(25, 2**16, seed=2)
    for form, shortfall in [*((form, "two_step") for form in FORMS), ("single", "joint")]:
        training = Training(hidden=(50, 50, 50), updates=1500, batch=256, quantile=form, shortfall=shortfall)
        started = time.process_time()
        model, _ = fit_tail(Learner(training, SoloGroup()), features, labels, 0.95)
        levels = (0.95,) if form == "single" else (0.95, 0.99, 0.999)
        found = [model.quantile(fresh, level) for level in levels]
        errors = [gaussian.relative_error(q, gaussian.var(*law, level)) for q, level in zip(found, levels, strict=True)]
        es = gaussian.relative_error(model.predict(fresh)[1], gaussian.shortfall(*law, 0.95))
        crossed = (found[0] > found[-1]).float().mean()
        print(f"{form}, {shortfall}: VaR at {levels}: {[round(e, 3) for e in errors]}, ES {es:.3f}, ", end="")
        print(f"crossings {crossed:.2%}, {time.process_time() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
