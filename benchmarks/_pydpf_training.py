"""The training of `training.py` in PyDPF. It reads a job as JSON, and prints the seconds for each step."""

import json
import sys
import time
from typing import Any

import numpy as np
import pydpf
import torch
from torch import Tensor, nn


def network(first: Tensor, first_bias: Tensor, second: Tensor, second_bias: Tensor) -> nn.Module:
    layers = [nn.Linear(*weight.T.shape) for weight in (first, second)]
    for layer, weight, bias in zip(layers, (first, second), (first_bias, second_bias), strict=True):
        layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(bias)
    return nn.Sequential(layers[0], nn.ReLU(), layers[1])


class Start(pydpf.Module):
    def __init__(self, scale: Tensor) -> None:
        super().__init__()
        self.scale = scale

    def sample(self, batch_size: int, n_particles: int, **data: Any) -> Tensor:
        return self.scale * torch.randn(batch_size, n_particles, 4)


class Motion(pydpf.Module):
    def __init__(self, matrix: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.matrix, self.log_noise = nn.Parameter(matrix), nn.Parameter(noise.log())

    def sample(self, prev_state: Tensor, **data: Any) -> Tensor:
        return prev_state @ self.matrix.T + self.log_noise.exp() * torch.randn_like(prev_state)


class Sight(pydpf.Module):
    def __init__(self, place: nn.Module, unit: float) -> None:
        super().__init__()
        self.place, self.unit = place, unit

    def fitness(self, state: Tensor, observation: Tensor, **data: Any) -> Tensor:
        return (self.place(state[..., :2] / self.unit) @ observation[..., None])[..., 0]


def main(job: dict[str, Any]) -> None:
    with np.load(job["given"]) as file:
        given = {name: torch.from_numpy(array) for name, array in file.items()}
    arrays = [given[f"arr_{at}"] for at in range(10)]
    motion, encoder, place = Motion(*arrays[:2]), network(*arrays[2:6]), network(*arrays[6:])
    model = pydpf.FilteringModel(
        prior_model=Start(given["scale"]),
        dynamic_model=motion,
        observation_model=Sight(place, float(given["scale"][0])),
    )
    run = pydpf.StopGradientDPF(model, torch.manual_seed(job["seed"]))
    mean = pydpf.FilteringMean(lambda state: state[..., :2])
    parameters = [*motion.parameters(), *encoder.parameters(), *place.parameters()]
    optimizer = torch.optim.Adam(parameters, job["learning_rate"], fused=True)

    def step(rows: Tensor) -> None:
        frames, positions = (given[name][rows].transpose(0, 1) for name in ("frames", "positions"))
        found = run(job["particles"], len(frames) - 1, mean, encoder(frames))
        optimizer.zero_grad()
        ((found - positions) ** 2).sum(-1).mean().backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()

    # Small tensors can be faster on one thread, so the peer gets the better of that and all of them.
    seconds = []
    for threads, batches in zip((torch.get_num_threads(), 1), given["batches"].chunk(2), strict=True):
        torch.set_num_threads(threads)
        step(batches[0])
        began = time.perf_counter()
        for rows in batches[1:]:
            step(rows)
        seconds.append((time.perf_counter() - began) / (len(batches) - 1))
    trained = [motion.matrix, motion.log_noise.exp(), *parameters[2:]]
    np.savez(job["trained"], *(array.detach().numpy() for array in trained))
    print(min(seconds))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
