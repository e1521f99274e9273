"""Run a sharded filter on the devices that the command line sets up, and print what it finds as JSON."""

import functools
import json
import re
import sys

import jax
import numpy as np
from jax._src import xla_bridge

if sys.argv[1] == "virtual":
    jax.config.update("jax_num_cpu_devices", 4)
else:
    # Gloo would listen on the address of the host's name.
    binding = xla_bridge._jax
    binding.make_gloo_tcp_collectives = functools.partial(
        binding.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[1]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )

import smcjax as sj
from tests.reference import Autoregression, keys

Y = np.array([1.0, 2.0, 3.0])
MESH = jax.make_mesh((jax.device_count(),), ("devices",))


def both(method):
    return jax.value_and_grad(lambda model, key: sj.log_likelihood(model, Y, method, key=key))


def compiled(model, y, method):
    return jax.jit(lambda key: sj.filter(model, y, method, key=key)).lower(keys(1)[0]).compile()


def bytes_on_a_device(program):
    memory = program.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


result = sj.filter(
    Autoregression(), Y, sj.ParticleFilter(200_000, mesh=MESH, threshold=0.9), key=jax.random.key(0)
)
found = {
    "log_likelihood": float(result.log_likelihood),
    "mean": result.mean.tolist(),
    "own_rows": [len(shard.data) for shard in result.state.particles.addressable_shards],
}
if sys.argv[1] == "virtual":
    # With 3 particles on each of 4 devices, the hands that they deal do not come out even.
    for name, mesh in [("sharded", MESH), ("alone", None)]:
        run = both(sj.ParticleFilter(12, mesh=mesh, threshold=1))
        values, scores = jax.jit(jax.vmap(run, (None, 0)))(Autoregression(), keys(20_000))
        found[name] = np.stack([values, *jax.tree.leaves(scores)], axis=1).tolist()
    meshes = [jax.sharding.Mesh(np.array(jax.devices()[:size]), "i") for size in (1, 2, 4)]
    programs = [compiled(Autoregression(), Y, sj.ParticleFilter(400_000, mesh=mesh)) for mesh in meshes]
    found["bytes"] = [bytes_on_a_device(program) for program in programs]
    texts = "".join(program.as_text() for program in programs)
    found["gathers"] = [int(size) for size in re.findall(r"(\d+)\]\S* all-(?:gather|reduce)", texts)]
    field, readings = sj.models.GaussianField.on_grid(16), np.ones((3, 16))
    found["chain_bytes"] = [
        bytes_on_a_device(compiled(field, readings, sj.SequentialMCMC(20_000, mesh=mesh)))
        for mesh in meshes[::2]
    ]
    method = sj.SequentialMCMC(20_000, kernel=sj.kernels.MALA(), mesh=MESH)
    chains = sj.filter(Autoregression(), Y, method, key=jax.random.key(0))
    found["chains"] = [float(chains.log_likelihood), *chains.mean.tolist()]
    found["own_chains"] = [len(shard.data) for shard in chains.state.particles.addressable_shards]
print(json.dumps(found))
