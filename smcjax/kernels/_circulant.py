"""Generalised hybrid Monte Carlo: section 3.3.2 and Algorithm 7 of the drift homotopy thesis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics._linalg import gram
from smcjax._numerics._trees import as_float
from smcjax.distributions._base import positive
from smcjax.kernels._density import Density
from smcjax.kernels._hmc import HMC
from smcjax.kernels._metrics import ConstantMetric, LocalMetric, Metric, Preconditioner

__all__ = ["GeneralisedHMC"]


class _Circulant(Metric):
    """The metric whose inverse is A A', for A = circ(1, exp(-decay), exp(-2 decay), ...)."""

    decay: Array

    def _coupling(self, size: int) -> Array:
        lags = (np.arange(size)[None, :] - np.arange(size)[:, None]) % size
        return jnp.exp(-self.decay * as_float(lags))

    def bind(self, density: Density) -> LocalMetric:
        def at(position: Array) -> LocalMetric:
            return ConstantMetric(jnp.linalg.inv(gram(self._coupling(len(position))))).bind(density)

        return LocalMetric(lambda x: at(x).matrix(x), lambda x: at(x).product(x))

    def preconditioner(self, density: Density, position: Array) -> Preconditioner:
        return Preconditioner(self._coupling(len(position)))


class GeneralisedHMC(HMC):
    """Generalised hybrid Monte Carlo: HMC with a circulant coupling, so that a path moves as a whole.

    Section 3.3.2 and Algorithm 7 of the drift homotopy thesis. The dynamics are dx = A p dt and dp = A' grad
    log density dt, with A circulant, so each momentum pushes a run of neighbouring entries.
    `sj.moves.DriftHomotopy` gives this kernel the points of an `sj.EulerMaruyama` path.

    Args:
        decay: Row i of A holds exp(-`decay` j) at entry i + j, so about 1 / `decay` entries move together.
        step_size: As in `Kernel`. The metric is the inverse of A A'.
        num_leapfrog_steps: As in `HMC`.
        jitter: As in `HMC`.
    """

    def __init__(
        self,
        *,
        decay: float = 0.5,
        step_size: Any = None,
        num_leapfrog_steps: int | None = None,
        jitter: float = 0.4,
    ) -> None:
        super().__init__(
            metric=_Circulant(positive("decay", decay)),
            step_size=step_size,
            num_leapfrog_steps=num_leapfrog_steps,
            jitter=jitter,
        )
