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
    found["bytes"], found["gathers"] = [], []
    for size in (1, 2, 4):
        method = sj.ParticleFilter(400_000, mesh=jax.sharding.Mesh(np.array(jax.devices()[:size]), "i"))
        program = (
            jax.jit(lambda key, method=method: sj.filter(Autoregression(), Y, method, key=key))
            .lower(keys(1)[0])
            .compile()
        )
        memory = program.memory_analysis()
        found["bytes"].append(memory.temp_size_in_bytes + memory.output_size_in_bytes)
        found["gathers"] += map(int, re.findall(r"(\d+)\]\S* all-(?:gather|reduce)", program.as_text()))
    method = sj.SequentialMCMC(20_000, kernel=sj.kernels.MALA(), mesh=MESH)
    chains = sj.filter(Autoregression(), Y, method, key=jax.random.key(0))
    found["chains"] = [float(chains.log_likelihood), *chains.mean.tolist()]
    found["own_chains"] = [len(shard.data) for shard in chains.state.particles.addressable_shards]
print(json.dumps(found))
