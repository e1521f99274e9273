"""The filter of `epidemic.py` in pypomp, whose binomial draws are approximate. It reads a job as JSON."""

import json
import math
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from pypomp.random import fast_binomial


def main(job: dict[str, Any]) -> None:
    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
        return {"S": float(job["population"] - job["infected"]), "I": float(job["infected"])}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
        first, second = jax.random.split(key)
        force = theta_["contact"] * X_["I"] / job["population"]
        caught = fast_binomial(first, X_["S"], -jnp.expm1(-force * dt))
        cured = fast_binomial(second, X_["I"], -jnp.expm1(-theta_["recovery"] * dt))
        return {"S": X_["S"] - caught, "I": X_["I"] + caught - cured}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        y, mean, size = Y_["y"], X_["I"] + job["background"], job["concentration"]
        return -size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean)

    model = pypomp.Pomp(
        ys=pd.DataFrame({"y": job["y"]}, index=[day + 1.0 for day in range(len(job["y"]))], dtype=float),
        theta=pypomp.PompParameters({name: job[name] for name in ("contact", "recovery")}),
        statenames=["S", "I"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=job["substeps"],
    )
    # The part of the density that no particle changes. In float32 its terms would cancel.
    size = job["concentration"]
    constant = sum(math.lgamma(y + size) - math.lgamma(size) - math.lgamma(y + 1) for y in job["y"])
    seconds, values = [], []
    for seed in range(job["runs"] + 1):
        start = time.perf_counter()
        model.pfilter(job["particles"], key=jax.random.key(seed))
        values.append(constant + float(model.results_history[-1].logLiks.sum()))
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"first": seconds[0], "best": min(seconds[1:]), "values": values[1:]}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
