"""The PMMH of the library `particles` on the volatility model. It reads JSON on stdin, and prints JSON.

It runs in that library's own environment, so it imports nothing from this project.
"""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models

NAMES = ("mean", "logit_persistence", "log_scale")


class Volatility(state_space_models.StochVol):
    """In unconstrained coordinates, so that no proposal is wasted outside the prior."""

    def __init__(self, mean: float, logit_persistence: float, log_scale: float) -> None:
        super().__init__(mu=mean, rho=np.tanh(logit_persistence / 2), sigma=np.exp(log_scale))


def main() -> None:
    task = json.load(sys.stdin)
    np.random.seed(0)  # noqa: NPY002, the library draws from NumPy's global generator
    laws = [distributions.Normal(loc, scale) for loc, scale in zip(*task["prior"], strict=True)]
    prior = distributions.StructDist(dict(zip(NAMES, laws, strict=True)))
    order = [NAMES.index(name) for name in np.dtype(prior.dtype).names]

    def chain(num_iterations: int) -> tuple[mcmc.PMMH, float]:
        sampler = mcmc.PMMH(
            niter=num_iterations,
            ssm_cls=Volatility,
            prior=prior,
            data=np.array(task["returns"]),
            Nx=task["num_particles"],
            theta0=np.array([tuple(np.array(task["start"])[order])], dtype=prior.dtype),
            adaptive=False,
            rw_cov=2.38**2 / 3 * np.array(task["covariance"])[np.ix_(order, order)],
        )
        began = time.perf_counter()
        sampler.run()
        return sampler, time.perf_counter() - began

    chain(3)  # compiles its resampler
    sampler, seconds = chain(max(int(task["seconds"] / chain(20)[1] * 20), 10))
    json.dump(
        {"seconds": seconds, "draws": [sampler.chain.theta[name].tolist() for name in NAMES]}, sys.stdout
    )


if __name__ == "__main__":
    main()
