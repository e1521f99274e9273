"""The draws of `sample_posterior`, with their summaries."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._display._printed import Printed
from smcjax._display._summary import Summary
from smcjax._numerics._names import named_leaves
from smcjax._numerics._snapshot import Snapshot
from smcjax.diagnostics import _chains
from smcjax.diagnostics._pareto import PARETO_LIMIT
from smcjax.learning._printing import posterior_frame, posterior_table
from smcjax.learning._space import CoordinateNames, ParameterSpace
from smcjax.learning.posterior._bayes import Point

__all__ = ["Posterior"]

R_HAT_LIMIT = 1.05
VARIANCE_LIMIT = 4.0  # of the log-likelihood


class ChainState(NamedTuple):
    """All the chains after some iterations, with what they learnt in warm-up."""

    points: Point
    tuning: PyTree
    iteration: Array
    num_warmup: Array
    coordinates: CoordinateNames


class Posterior(Printed):
    """The MCMC draws of `sj.sample_posterior`, after the warm-up.

    The summaries are computed in NumPy, so call them outside `jit`.

    Attributes:
        draws: A model whose free parameters have leading (chain, draw) axes.
        parameters: The same arrays, by name.
        paths: (chain, draw, T, ...) states from particle Gibbs; otherwise None.
        log_likelihood: (chain, draw) estimates that the chains held; None for particle Gibbs.
        acceptance: (chain, draw) probabilities with which the proposals were accepted.
        log_likelihood_variance: That of the filter's estimate, where the warm-up ended; None for particle
            Gibbs.
        state: The chains and their tuning, from which a run can go on.
        log_evidence: From `sj.ImportanceSampler`, the log marginal likelihood of the model; else None. It
            includes any constant that `log_prior` leaves out.
        log_evidence_error: Its Monte Carlo standard error.
        pareto_k: From `sj.ImportanceSampler`, the shape of the weights' tail. Above 0.7 they are useless.
    """

    draws: Any
    parameters: dict[str, Array]
    paths: PyTree
    log_likelihood: Array | None
    acceptance: Array
    log_likelihood_variance: Array | None
    state: Any
    _space: ParameterSpace
    _num_particles: int | None = eqx.field(static=True)
    log_evidence: Array | None = None
    log_evidence_error: Array | None = None
    pareto_k: Array | None = None
    _method: Snapshot | None = eqx.field(static=True, default=None, kw_only=True, repr=False)
    # The sampler's class, where the verb chose the method.
    _sampler: type | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    @property
    def method(self) -> Any:
        """The method that the verb chose, which prints the reason; None if the call named one."""
        return None if self._method is None else self._method.tree

    def model(self, chain: Array | int, draw: Array | int) -> Any:
        """One draw as a model that any verb takes. The indices may be mapped over with `jax.vmap`.

        Args:
            chain: The index of the chain, from 0.
            draw: The index of the draw in that chain, from 0.
        """
        values = {name: jnp.asarray(value)[chain, draw] for name, value in self.parameters.items()}
        return self._space.fill(self.draws, values)

    def summary(self) -> Summary:
        """For each free number, such as `scale` or `noise[0, 1]`: its moments, quantiles and diagnostics.

        `standard_error` is the Monte Carlo error of the mean, and `ess` the effective sample size. The
        result is a dict of dicts that prints as a table, and has `to_frame()`.
        """
        table = {}
        for name, value in self.parameters.items():
            draws = np.asarray(value, dtype=float)
            is_free = self._space.is_free(name)
            for index in np.ndindex(draws.shape[2:]):
                if not is_free[index]:
                    continue
                entry = draws[:, :, *index]
                low, median, high = np.quantile(entry, [0.05, 0.5, 0.95])
                row = {
                    "mean": entry.mean(),
                    "standard_deviation": entry.std(),
                    "5%": low,
                    "50%": median,
                    "95%": high,
                    "standard_error": _chains.error_of_mean(entry),
                    "ess": _chains.effective_sample_size(entry),
                    "r_hat": _chains.r_hat(entry),
                }
                label = name + (str(list(index)) if index else "")
                table[label] = {column: float(cell) for column, cell in row.items()}
        cautions = []
        if not all(row["r_hat"] < R_HAT_LIMIT for row in table.values()):
            cautions.append(f"The chains have not converged: every R-hat should be under {R_HAT_LIMIT}.")
        if self.pareto_k is not None and not float(self.pareto_k) <= PARETO_LIMIT:
            cautions.append(f"The draws cannot be trusted: the Pareto k should be under {PARETO_LIMIT}.")
        return Summary(table, posterior_frame(self, cautions))

    @property
    def converged(self) -> bool:
        """Whether every R-hat is under 1.05, and any Pareto k under 0.7. A missed mode passes too."""
        if self.pareto_k is not None and not self.pareto_k <= PARETO_LIMIT:
            return False
        return all(
            np.all(_chains.r_hat(value)[self._space.is_free(name)] < R_HAT_LIMIT)
            for name, value in self.parameters.items()
        )

    @property
    def suggested_num_particles(self) -> int | None:
        """The count that would give the log-likelihood a variance of 1, if variance falls like 1 / count.

        That is about where the work for an effective draw is least (Doucet, Pitt, Deligiannidis and Kohn
        2015). If some runs failed outright it is ten times the count. None if there is no count to choose.
        """
        if self._num_particles is None or self.log_likelihood_variance is None:
            return None
        variance = float(self.log_likelihood_variance)
        return max(math.ceil(self._num_particles * (variance if math.isfinite(variance) else 10)), 1)

    def to_arviz(self) -> Any:
        """The draws in ArviZ's container, with the groups `posterior` and `sample_stats`.

        Paths are named `state`, or `state.mode` for a part, and have the dimension `time`. There is no
        `log_likelihood` group: the steps are dependent, so leave-one-out scores from it would mislead.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ. Install it: pip install arviz.") from None
        prefix = "latent_state" if "state" in self.parameters else "state"
        paths = named_leaves({prefix: self.paths})
        statistics = {"acceptance_rate": self.acceptance}
        if self.log_likelihood is not None:
            statistics["marginal_log_likelihood"] = self.log_likelihood
        groups = jax.device_get({"posterior": self.parameters | paths, "sample_stats": statistics})
        dimensions = {name: ["time"] for name in paths}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dimensions)
        return arviz.from_dict(groups, dims=dimensions)

    _table = posterior_table
