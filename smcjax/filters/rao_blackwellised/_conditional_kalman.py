"""One particle's step in the Rao-Blackwellised filter: sample some entries, and Kalman-filter the others."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._dependence import depends_on
from smcjax._numerics._linalg import matmul, triangular
from smcjax.distributions._base import Distribution, nan_unless
from smcjax.distributions._compound import Product, independent_parts, is_product
from smcjax.distributions._conditioning import condition, linearise
from smcjax.filters.rao_blackwellised._state import Entries
from smcjax.model._target import Target


class Component(NamedTuple):
    """A state whose linear entries hold their mean, and a (k, k) factor of their covariance."""

    mean: PyTree
    factor: Array


def predict(
    target: Target, linear: Entries, key: Array, index: Array, parent: Component
) -> tuple[Component, Array, Array]:
    """Child number `index`, its log validity, and a term whose derivative belongs to its log weight.

    The Gaussian parts that hold or read linear entries form one joint Gaussian. Its sampled entries are
    drawn from their marginal, and are then an observation of the linear ones.
    """

    def parts_at(values: Array) -> list[Distribution]:
        return independent_parts(target.prior(linear.write(parent.mean, values)))

    centre = linear.read(parent.mean)
    parts = parts_at(centre)
    layouts = [part.layout for part in parts]
    owners = np.repeat(np.arange(len(parts)), [_trees.size(layout) for layout in layouts])
    is_linear = np.isin(np.arange(len(owners)), linear.positions)
    coupled = [
        at
        for at in range(len(parts))
        if is_linear[owners == at].any() or _reads(parts_at, at, centre, lambda part: part.sample(key))
    ]
    _require_gaussian(target, "initial" if target.is_first else "transition", [parts[at] for at in coupled])

    joint = linearise(lambda values: Product([parts_at(values)[at] for at in coupled]), centre, parent.factor)
    is_linear = is_linear[np.isin(owners, coupled)]
    order, num_sampled = np.argsort(is_linear, kind="stable"), int(np.sum(~is_linear))
    lower = triangular(joint.output_factor[order], joint.noise_factor[order])
    joint_key, *part_keys = _random.split(key, len(parts) + 1)
    flat = joint.mean
    if num_sampled:
        noise = _random.normal(joint_key, (num_sampled,), index)
        flat += matmul(lower[np.argsort(order), :num_sampled], noise)
    pieces = _trees.unflatten(wrap(flat, joint.period), [layouts[at] for at in coupled])

    values, log_validity, surrogate = dict(zip(coupled, pieces, strict=True)), jnp.zeros(()), jnp.zeros(())
    for at, part in enumerate(parts):
        if at not in coupled:
            draw = part.sample_at(part_keys[at], index)
            values[at], term = part.differentiate_at(draw, pathwise=False, own_draw=True)
            log_validity, surrogate = nan_unless(part.is_valid, log_validity), surrogate + term
    leaves = jax.tree.leaves([values[at] for at in range(len(parts))])
    mean = _trees.cast_like(jax.tree.unflatten(jax.tree.structure(target.layout), leaves), target.layout)
    return Component(mean, lower[num_sampled:, num_sampled:]), log_validity, surrogate


def correct(target: Target, linear: Entries, predicted: Component) -> tuple[Component, Array]:
    """The component given y, and y's log-likelihood. A part that reads no linear entry may have any law."""

    def parts_at(values: Array) -> list[Distribution]:
        return independent_parts(target.observation(linear.write(predicted.mean, values)))

    centre = linear.read(predicted.mean)
    parts = parts_at(centre)
    pieces = _pieces(target.observation(predicted.mean), target.y)
    coupled, log_likelihood = [], jnp.zeros(())
    for at, (part, y) in enumerate(zip(parts, pieces, strict=True)):
        if _reads(parts_at, at, centre, lambda part, y=y: part.observed_log_prob(y)):  # type: ignore[misc]
            coupled.append(at)
        else:
            log_likelihood += part.observed_log_prob(y)
    if not coupled:
        return predicted, log_likelihood
    _require_gaussian(target, "observation", [parts[at] for at in coupled])
    joint = linearise(
        lambda values: Product([parts_at(values)[at] for at in coupled]), centre, predicted.factor
    )
    update = condition(joint, [pieces[at] for at in coupled])
    period = None if target.period is None else linear.read(target.period)
    mean = linear.write(predicted.mean, wrap(centre + update.shift, period))
    return Component(mean, update.factor), log_likelihood + update.log_likelihood


def _pieces(distribution: Distribution, value: PyTree) -> list[PyTree]:
    """The piece of a value that belongs to each of `independent_parts`."""
    if not is_product(distribution):
        return [value]
    return [piece for child, own in distribution._paired(value) for piece in _pieces(child, own)]


def _reads(
    parts_at: Callable[[Array], list[Distribution]],
    at: int,
    centre: Array,
    use: Callable[[Distribution], PyTree],
) -> bool:
    return depends_on(lambda values: use(parts_at(values)[at]), centre)


def _require_gaussian(target: Target, method: str, parts: list[Distribution]) -> None:
    for part in parts:
        if not part.is_gaussian:
            raise TypeError(
                "sj.RaoBlackwellised needs sj.Normal or sj.MultivariateNormal wherever linear entries are "
                f"drawn or read, but {type(target.model).__name__}.{method} has "
                f"{type(getattr(part, 'wrapped', part)).__name__} there. An array counts as read if any "
                "entry of it is, so keep the sampled entries in their own part of an sj.Product. "
                "Otherwise change linear=, or use sj.ParticleFilter."
            )
