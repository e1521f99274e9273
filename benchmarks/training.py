"""A training step through a particle filter, beside PyDPF and a scan written by hand.

python -m benchmarks.training --pydpf python-with-pydpf

All three train the networks of `experiments.image_tracking` from one start, on the same batches, by Adam.
Each resamples systematically at every step, and takes the gradient of Ścibior and Wood 2021.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import smcjax as sj
from benchmarks._measure import print_table
from experiments import _disc

NUM_FILMS, NUM_FRAMES, BATCH_SIZE, LEARNING_RATE, TEST_PARTICLES = 4000, 20, 16, 0.005, 200


def by_hand(count: int) -> _disc.Track:
    """The textbook filter, with nothing but what this loss needs."""

    def track(model: _disc.Tracker, features: Array, key: Array) -> Array:
        def weigh(particles: Array, log_weights: Array, row: Array) -> tuple[tuple[Array, Array], Array]:
            places = jax.vmap(model.place)(particles[:, :2] / _disc.START_SCALE[0])
            log_weights = jax.nn.log_softmax(log_weights + places @ row)
            return (particles, log_weights), jnp.exp(log_weights) @ particles[:, :2]

        def step(cloud: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (particles, log_weights), (first, second) = cloud, jax.random.split(row[1])
            points = (jnp.arange(count) + jax.random.uniform(first)) / count
            parents = jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights)), points).clip(max=count - 1)
            children = particles[parents] @ model.motion.T + model.noise * jax.random.normal(
                second, (count, 4)
            )
            return weigh(children, (log_weights - lax.stop_gradient(log_weights))[parents], row[0])

        keys = jax.random.split(key, len(features))
        particles = _disc.START_SCALE * jax.random.normal(keys[0], (count, 4))
        cloud, first_mean = weigh(particles, jnp.zeros(count), features[0])
        return jnp.vstack([first_mean, lax.scan(step, cloud, (features[1:], keys[1:]))[1]])

    return track


def learnt_arrays(model: _disc.Tracker) -> list[Array]:
    """The motion, the noise, and then the weights and the bias of each layer."""
    layers = (*model.encoder.layers, *model.place.layers)
    return [model.motion, model.noise, *(array for layer in layers for array in (layer.weight, layer.bias))]


def in_jax(
    trainer: _disc.Trainer, start: _disc.Tracker, films: _disc.Films, batches: np.ndarray, seed: int
) -> tuple[_disc.Tracker, float]:
    """The trained model, and the seconds for each step."""
    began = time.perf_counter()
    model, _ = trainer.train(start, films, batches, jax.random.key(seed))
    return model, (time.perf_counter() - began) / len(batches)


def in_pydpf(
    python: str, count: int, start: _disc.Tracker, films: _disc.Films, batches: np.ndarray, seed: int
) -> tuple[_disc.Tracker, float]:
    """As `in_jax`, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        given, trained = Path(folder, "given.npz"), Path(folder, "trained.npz")
        np.savez(given, *learnt_arrays(start), **films._asdict(), batches=batches, scale=_disc.START_SCALE)
        job = {"given": str(given), "trained": str(trained), "particles": count, "seed": seed}
        script = Path(__file__).with_name("_pydpf_training.py")
        command = [python, str(script), json.dumps(job | {"learning_rate": LEARNING_RATE})]
        seconds = float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
        with np.load(trained) as arrays:
            return eqx.tree_at(learnt_arrays, start, [jnp.asarray(one) for one in arrays.values()]), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pydpf", default=sys.executable, help="a Python that has PyDPF")
    parser.add_argument("--particles", type=int, nargs="+", default=[32, 256])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--trials", type=int, default=3)
    options = parser.parse_args()
    has_peer = not subprocess.run([options.pydpf, "-c", "import pydpf"], capture_output=True).returncode
    if not has_peer:
        print("PyDPF is not installed, and is skipped. Name a Python that has it with --pydpf.")
    films, held_out = _disc.make_films(0, NUM_FILMS, NUM_FRAMES), _disc.make_films(1, 500, NUM_FRAMES)

    rows = []
    for count in options.particles:
        method = sj.ParticleFilter(count, threshold=1, gradient=sj.gradients.Pathwise())
        tracks = {"smcjax": _disc.by_filter(method), "a scan by hand": by_hand(count)}
        trainers = {name: _disc.Trainer(track, LEARNING_RATE) for name, track in tracks.items()}
        runs: dict[str, list] = {name: [] for name in [*trainers, *(["PyDPF"] if has_peer else [])]}
        first = {}
        for seed in range(options.trials):
            start = _disc.untrained(jax.random.key(seed))
            batches = np.random.default_rng(seed).integers(NUM_FILMS, size=(options.steps, BATCH_SIZE))
            for name, trainer in trainers.items():
                if name not in first:
                    first[name] = in_jax(trainer, start, films, batches[:1], seed)[1]
                runs[name].append(in_jax(trainer, start, films, batches, seed))
            if has_peer:
                runs["PyDPF"].append(in_pydpf(options.pydpf, count, start, films, batches, seed))
        best = {name: min(seconds for _, seconds in own) for name, own in runs.items()}
        for name, own in runs.items():
            errors = [_disc.held_out_error(model, held_out, TEST_PARTICLES) for model, _ in own]
            error = f"{np.mean(errors):.2f} ± {np.std(errors, ddof=1) / np.sqrt(len(errors)):.2f}"
            rows.append(
                [count, name, 1000 * best[name], best[name] / best["smcjax"], error, first.get(name, "")]
            )
    header = ["particles", "by", "ms a step", "over ours", "held-out error, pixels", "compiling, s"]
    print_table("A training step", header, rows)


if __name__ == "__main__":
    main()
