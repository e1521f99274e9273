"""The ranking of a fit's starts."""

import equinox as eqx
import numpy as np
from jax import Array

from smcjax._numerics._checks import is_concrete

_MAX_COLUMNS = 8


class Starts(eqx.Module):
    """Where each of S starts ended, best first. It prints as a table.

    Attributes:
        log_likelihood: (S,) logs of the mean likelihood of 16 runs.
        log_likelihood_error: (S,) Monte Carlo standard errors of those.
        parameters: The free parameters by name, each with a leading axis of S.
    """

    log_likelihood: Array
    log_likelihood_error: Array
    parameters: dict[str, Array]

    def __str__(self) -> str:
        if not is_concrete(self) or self.log_likelihood.ndim != 1:
            return repr(self)
        columns = [
            ["log-likelihood", *(f"{value:.2f}" for value in np.asarray(self.log_likelihood))],
            ["error", *(f"{value:.2f}" for value in np.asarray(self.log_likelihood_error))],
        ]
        for name, rows in self.parameters.items():
            values = np.asarray(rows)
            for index in list(np.ndindex(values.shape[1:]))[: _MAX_COLUMNS + 2 - len(columns)]:
                label = name + (str(list(index)) if index else "")
                columns.append([label, *(f"{row[index]:.4g}" for row in values)])
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row) for row in zip(*padded, strict=True))
