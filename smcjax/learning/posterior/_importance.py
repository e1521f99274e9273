"""Adaptive importance sampling of the parameters, with many likelihoods computed side by side.

Tran, Scharth, Pitt and Kohn 2014, Importance Sampling Squared; Cornuet, Marin, Mira and Robert 2012, Adaptive
Multiple Importance Sampling.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count
from smcjax._numerics._memory import require_memory
from smcjax._numerics._platform import job_device
from smcjax._numerics.cpu import tuned_jit
from smcjax.diagnostics._pareto import pareto_k
from smcjax.filters._placement import placed
from smcjax.filters._results import FilterResult
from smcjax.filters._running import run_hook
from smcjax.filters._smooth import run_smoother
from smcjax.filters.whole_path._laplace import WholePathMethod
from smcjax.learning._space import CoordinateNames
from smcjax.learning.likelihood.reporting._observed_information import assess
from smcjax.learning.likelihood.search._ascent import Status
from smcjax.learning.likelihood.search._optimisers import Scoring
from smcjax.learning.likelihood.search._scores import MAX_FORWARD, average_scores
from smcjax.learning.posterior._autoregressive import Autoregressive
from smcjax.learning.posterior._bayes import Inference
from smcjax.model import _layout

__all__ = ["ImportanceSampler"]

_MAX_ROUNDS = 60
_ROUNDS_POOLED = 6
# One batch of a small model leaves an accelerator idle. It takes several, within these limits.
_MAX_BATCHES_AT_ONCE, _MAX_NUMBERS_AT_ONCE = 32, 2**24


class ImportanceSampler(eqx.Module):
    """Importance sampling squared (IS²; Tran, Scharth, Pitt and Kohn 2014), for `sj.sample_posterior`.

    It finds the posterior's mode and curvature with `sj.PathLaplace`, adapts a skewed, heteroscedastic
    Student t from there, and weighs independent draws of that by the method's likelihood, a batch at a time.
    With `sj.TwistedParticleFilter`, for which it is the default, or an exact method such as `sj.Kalman`, the
    draws are exact in the limit. With `sj.PathLaplace` they are those of the approximate posterior.

    Each chain resamples `num_draws` draws of its own and keeps their order, so R-hat compares independent
    runs and the ESS counts the copies. `num_warmup` sets the size of a round of adaptation. The result has
    the `log_evidence`, and `pareto_k`, which warns of weights that cannot be trusted. Like a Markov chain, it
    can miss a distant mode. It takes at most 64 free numbers, and runs outside `jit`.

    Args:
        paths: Whether to draw a path of the states with each draw of the parameters.
        batch_size: How many likelihoods are computed side by side. An accelerator takes up to 32 such
            batches of a small model at once, which does not change the draws.
    """

    paths: bool = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)

    def __init__(self, *, paths: bool = False, batch_size: int = 64) -> None:
        self.paths, self.batch_size = bool(paths), check_count("batch_size", batch_size, minimum=2)


class ImportanceState(eqx.Module):
    """The adapted distribution, from which more draws can be made."""

    proposal: Autoregressive
    num_batches: np.ndarray
    coordinates: CoordinateNames


class Batch(NamedTuple):
    """Positions, with what the model says of them."""

    positions: Any
    log_priors: Any
    log_likelihoods: Any
    paths: PyTree

    @property
    def log_densities(self) -> np.ndarray:
        return np.nan_to_num(
            self.log_priors.astype(float) + self.log_likelihoods, nan=-np.inf, neginf=-np.inf
        )


class Draws(NamedTuple):
    """A run, with leading (chain, draw) axes."""

    chosen: Batch
    is_new: np.ndarray
    log_evidence: float
    log_evidence_error: float
    pareto_k: float
    log_likelihood_variance: float
    num_invalid: int
    state: ImportanceState


class _Penalised(Inference):
    """The log posterior, as terms for the optimiser."""

    @property
    def has_white_scores(self) -> bool:
        return False

    def terms(self, coordinates: Array, key: Array) -> tuple[Array, None]:
        return super().terms(coordinates, key)[0] + self.log_prior(coordinates) / self.num_rows, None


def sample(
    sampler: ImportanceSampler,
    inference: Inference,
    key: Array,
    state: ImportanceState | None,
    counts: tuple[int, int, int],
    progress: Callable[[int, int], object] | bool | None,
) -> Draws | None:
    """`counts` are those of the chains, the draws and the warm-up. None if the start has no density."""
    num_chains, num_draws, num_warmup = counts
    _check(sampler, inference, state, num_chains * num_draws)
    proposal = _at_mode(inference, key) if state is None else jax.tree.map(np.asarray, state.proposal)
    evaluator = _Evaluator(sampler, inference, key, 0 if state is None else int(state.num_batches))
    at_centre = evaluator.begin(proposal.centre).log_densities
    if not np.isfinite(at_centre).any():
        return None
    if state is None and num_warmup:
        proposal = _adapt(evaluator, proposal, max(num_chains * num_warmup // 8, 100 * inference.space.size))

    def report(done: int) -> None:
        if callable(progress):
            progress(min(done // num_chains, num_draws), num_draws)

    drawn = evaluator(proposal.sample(evaluator.rng, num_chains * num_draws), report)
    log_weights = drawn.log_densities - proposal.log_density(drawn.positions)
    rows = np.stack(
        [
            _resample(evaluator.rng, own) + at * num_draws
            for at, own in enumerate(log_weights.reshape(num_chains, -1))
        ]
    )
    shares = scipy.special.softmax(log_weights)
    return Draws(
        chosen=jax.tree.map(lambda leaf: leaf[rows], drawn),
        is_new=np.diff(rows, axis=1, prepend=-1) > 0,
        log_evidence=scipy.special.logsumexp(log_weights) - math.log(len(shares)),
        log_evidence_error=math.sqrt(max(np.sum(shares**2) - 1 / len(shares), 0)),
        pareto_k=pareto_k(log_weights),
        log_likelihood_variance=at_centre.var(ddof=1) if np.isfinite(at_centre).all() else np.inf,
        num_invalid=int(np.sum(np.isnan(drawn.log_likelihoods) & np.isfinite(drawn.log_priors))),
        state=ImportanceState(
            proposal, np.array(evaluator.num_batches), CoordinateNames(tuple(inference.space.names))
        ),
    )


def _check(sampler: ImportanceSampler, inference: Inference, state: Any, count: int) -> None:
    if inference.approximate().method.is_random or inference.space.size > MAX_FORWARD:
        raise TypeError(
            "sj.ImportanceSampler takes sj.TwistedParticleFilter or a method that draws no random numbers, "
            f"and at most {MAX_FORWARD} free numbers. Use sampler=sj.MarginalMetropolis() or "
            "sj.MarginalLangevin()."
        )
    if state is not None and not (
        isinstance(state, ImportanceState) and state.coordinates.names == tuple(inference.space.names)
    ):
        raise ValueError(
            "The state belongs to another run. Pass the `.state` of one with the same sampler and free "
            "parameters."
        )
    if sampler.paths:
        size = inference.num_rows * _trees.num_bytes(_layout.state_layout(inference.template))
        require_memory(
            3 * count * size, "Keeping the paths", "Draw fewer at a time, and continue with state=."
        )


def _at_mode(inference: Inference, key: Array) -> Autoregressive:
    """The Laplace approximation of the posterior; a unit spread about the start if it has no clear mode."""
    problem, start = (
        _Penalised(**vars(inference.approximate())),
        inference.space.coordinates(inference.template),
    )
    size = len(start)
    # The search is a sequential job, though the draws that follow are not.
    with placed(problem.template, problem.method, problem.series, None, problem.series):
        outcome = Scoring().run(problem, start, key, 300, None)
        centre = outcome.coordinates
        scores = average_scores(problem.terms, centre, key, 1, problem.num_rows)
        curvature = assess(problem, centre, scores, jax.device_put(np.zeros(size, bool)), key)
    covariance = np.asarray(curvature.covariance, float)
    if not (
        np.isfinite(covariance).all()
        and float(curvature.gain) < size
        and int(outcome.status) != Status.NOT_FINITE
    ):
        centre, covariance = start, np.eye(size)
    return Autoregressive.around(np.asarray(centre, float), covariance)


def _adapt(evaluator: "_Evaluator", proposal: Autoregressive, count: int) -> Autoregressive:
    """Refit to the last few rounds' draws, tempered if need be, until the ESS stops rising."""
    rounds: list[tuple[Autoregressive, Batch]] = []
    best, num_idle = 0.0, 0
    for _ in range(_MAX_ROUNDS):
        drawn = evaluator(proposal.sample(evaluator.rng, count))._replace(paths=None)
        rounds = [*rounds, (proposal, drawn)][-_ROUNDS_POOLED:]
        pooled = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(batch for _, batch in rounds))
        log_weights = pooled.log_densities - scipy.special.logsumexp(
            [own.log_density(pooled.positions) for own, _ in rounds], axis=0
        )
        if np.isfinite(log_weights).sum() <= 2 * len(proposal.centre) + 2:
            proposal = proposal._replace(units=proposal.units / 3)
            continue
        share = _ess(drawn.log_densities - proposal.log_density(drawn.positions)) / count
        powers = 0.8 ** np.arange(100)
        power = next((one for one in powers if _ess(one * log_weights) > 0.2 * count), powers[-1])
        proposal = proposal.refitted(pooled.positions, scipy.special.softmax(power * log_weights))
        num_idle = 0 if share > 1.1 * best or power < 1 else num_idle + 1
        best = max(best, share)
        if num_idle >= (1 if share > 0.6 else 5) and len(rounds) >= 3:
            break
    return proposal


def _ess(log_weights: np.ndarray) -> float:
    return 1 / np.sum(scipy.special.softmax(log_weights) ** 2) if np.isfinite(log_weights).any() else 0.0


def _resample(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """Systematically, so that copies lie side by side."""
    count = len(log_weights)
    return np.minimum(
        np.searchsorted(
            np.cumsum(scipy.special.softmax(log_weights)), (np.arange(count) + rng.random()) / count
        ),
        count - 1,
    )


class _Evaluator:
    """Runs the one compiled program on any number of positions. Each search starts from the centre's mode."""

    def __init__(
        self, sampler: ImportanceSampler, inference: Inference, key: Array, num_batches: int
    ) -> None:
        self.sampler, self.inference, self.key, self.num_batches = sampler, inference, key, num_batches
        self.rng = np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), num_batches])
        self.batch_size = sampler.batch_size + -sampler.batch_size % (
            inference.mesh.size if inference.mesh else 1
        )
        self.width = self.batch_size * _batches_at_once(inference, self.batch_size)
        self.guess: Any = None
        if isinstance(inference.method, WholePathMethod):
            self.guess = inference.method._no_guess(inference.template, inference.series)

    def begin(self, centre: np.ndarray) -> Batch:
        """Independent runs at one position."""
        batch, self.guess = self._run(np.tile(centre, (self.batch_size, 1)))
        return jax.tree.map(lambda leaf: leaf[: self.batch_size], jax.device_get(batch))

    def __call__(self, positions: np.ndarray, report: Callable[[int], None] = lambda done: None) -> Batch:
        # The model is run on rounded positions, so those are the ones to weigh.
        positions, batches = positions.astype(jnp.result_type(float)), []
        for start in range(0, len(positions), self.width):
            batches.append(self._run(positions[start : start + self.width])[0])
            if len(batches) > 2:
                batches[-3] = jax.device_get(batches[-3])
                report(start - self.width)
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(positions)], *batches)
        report(len(positions))
        return joined._replace(positions=positions.astype(float))

    def _run(self, positions: np.ndarray) -> tuple[Batch, Any]:
        """Up to `width` positions, which are repeated to fill it."""
        batch, place = np.divmod(np.arange(self.width, dtype=np.int32), self.batch_size)
        numbers = (self.num_batches + 1 + batch, place)
        self.num_batches += math.ceil(len(positions) / self.batch_size)
        positions = np.resize(positions, (self.width, positions.shape[1])).astype(jnp.result_type(float))
        return _evaluate(self.inference, self.guess, positions, self.key, numbers, self.sampler.paths)


def _batches_at_once(inference: Inference, batch_size: int) -> int:
    if inference.mesh is not None or job_device().platform == "cpu":
        return 1
    size = _trees.size(_layout.state_layout(inference.template))
    for_each_row = size * (size + getattr(inference.method, "num_particles", 0))
    fitting = _MAX_NUMBERS_AT_ONCE // (batch_size * inference.num_rows * for_each_row)
    return min(max(fitting, 1), _MAX_BATCHES_AT_ONCE)


@tuned_jit
def _evaluate(
    inference: Inference, guess: Any, positions: Any, key: Array, numbers: tuple[Any, Any], with_paths: bool
) -> tuple[Batch, Any]:
    """The results, and the approximation of the path at the first position.

    `numbers` are those of each position's batch and of its place there, which set its key.
    """
    method: Any = inference.method
    method, series = method if guess is None else method._starting_from(guess), inference.series

    def one(number: Array, index: Array, position: Array) -> tuple[Batch, Any]:
        filter_key, path_key = _random.split(_random.fold_in(_random.fold_in(key, number), index))
        is_allowed, screened = inference.screen(position, inference.space.coordinates(inference.template))
        model, path = inference.model(screened), None
        result: FilterResult
        if with_paths:
            result, smoothed = run_smoother(model, method, series, filter_key, path_key, num_paths=1)
            path = jax.tree.map(lambda leaf: leaf[:, 0], smoothed.paths)
        else:
            own_key = filter_key if method.is_random else None
            result = run_hook(model, method, method.init(model), series, own_key, history=False)
        log_prior = jnp.where(is_allowed, inference.log_prior(screened), -jnp.inf)
        batch = Batch(position, log_prior, _trees.as_float(result.log_likelihood_increments).sum(), path)
        return batch, None if guess is None else result.state.mode.approximation

    batch, guesses = inference.map_filters(one, *numbers, positions)
    return batch, _trees.take(guesses, 0)
