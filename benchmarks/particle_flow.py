"""What the flows cost: a step of EDH beside a bootstrap step, and the memory of LEDH."""

import argparse
import warnings
from functools import partial

import jax

import smcjax as sj
from benchmarks._measure import peak_megabytes, print_table, timed

KEY = jax.random.key(0)


def local_flow_memory(num_particles: int) -> None:
    """Run first, since the peak is that of the whole process."""
    model = sj.models.SkewedTField.on_grid(400)
    _, counts = sj.simulate(model, 2, key=KEY)
    method = sj.ParticleFilter(num_particles, proposal=sj.proposals.LEDH())
    jax.block_until_ready(sj.filter(model, counts, method, key=KEY))
    print_table(
        "LEDH on the skewed-t field, d = 400",
        ["particles", "peak MB of the process"],
        [[num_particles, round(peak_megabytes())]],
    )


def step_cost(size: int, num_particles: int, num_steps: int = 10) -> None:
    model = sj.models.GaussianField.on_grid(size)
    _, readings = sj.simulate(model, num_steps, key=KEY)
    seconds = {}
    for name, proposal in {"bootstrap": None, "EDH": sj.proposals.EDH()}.items():
        method = sj.ParticleFilter(num_particles, proposal=proposal)
        seconds[name] = timed(partial(sj.filter, model, readings, method, key=KEY)).best / num_steps
    print_table(
        f"One step on the Gaussian field, d = {size}, {num_particles:,} particles",
        ["proposal", "ms", "bootstrap steps"],
        [[name, 1000 * cost, cost / seconds["bootstrap"]] for name, cost in seconds.items()],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.particle_flow", description=__doc__)
    parser.add_argument("--local-particles", type=int, default=39, help="for LEDH, which takes 13 at a time")
    warnings.filterwarnings("ignore", "The weights collapsed")
    local_flow_memory(parser.parse_args().local_particles)
    step_cost(144, 10_000)
