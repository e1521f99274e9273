"""Self-localisation with linear sensors, by RML and by EM (Kantas 2009, Figures 7.4 to 7.6)."""

from pathlib import Path
from typing import Any

import numpy as np

import smcjax as sj
from experiments import _networks
from experiments._runner import Settings, run


def experiment(settings: Settings, out: Path) -> dict[str, Any]:
    figure, axes = _networks.grid(len(settings["num_nodes"]), 4)
    summary: dict[str, Any] = {"published": "all errors converge to zero; no figure is given"}
    for num_nodes, row in zip(settings["num_nodes"], axes, strict=True):
        errors: dict[str, list[Any]] = {"rml": [], "em": []}
        falls = []
        for seed in range(settings["num_trials"]):
            stream = _networks.linear_trial(settings, num_nodes, settings["rml_steps"], seed)
            batch = _networks.linear_trial(settings, num_nodes, settings["em_steps"], seed)
            rml = stream.localize(sj.Kalman())
            em = batch.localize(sj.EM(), max_iterations=settings["max_iterations"])
            errors["rml"].append(stream.relative_error(rml.offsets))
            errors["em"].append(batch.relative_error(em.offsets))
            log_likelihoods = np.asarray(em.diagnostics["log_likelihood"])
            falls.append(-np.diff(log_likelihoods, axis=0).min())
            if seed == 0:
                _networks.plot_errors(row[0], stream, rml.trace, f"RML, {num_nodes} nodes")
                _networks.plot_errors(row[1], batch, em.trace, "EM", "iteration")
                row[2].semilogy(1 + log_likelihoods.max() - log_likelihoods)
                row[2].set(
                    title="Every node's log-likelihood", xlabel="iteration", ylabel="1 + gap to the best"
                )
                _networks.plot_map(row[3], stream, rml.positions, "RML")
        summary[f"{num_nodes}_nodes"] = {name: _networks.summarise(found) for name, found in errors.items()}
        summary[f"{num_nodes}_nodes"]["largest_fall_of_log_likelihood"] = max(*falls, 0.0)
    _networks.save(figure, out / "errors.png")
    return summary


if __name__ == "__main__":
    run(experiment)
