"""The ranking of a fit's starts."""

import numpy as np
from jax import Array

from smcjax._display._printed import Printed
from smcjax._display._table import Column, Table, decimals, entry_columns


class Starts(Printed):
    """Where each of S starts ended, best first. It prints as a table.

    Attributes:
        log_likelihood: (S,) logs of the mean likelihood of 16 runs.
        log_likelihood_error: (S,) Monte Carlo standard errors of those.
        parameters: The free parameters by name, each with a leading axis of S.
    """

    log_likelihood: Array
    log_likelihood_error: Array
    parameters: dict[str, Array]

    def _table(self) -> Table:
        columns, notes = entry_columns(self.parameters, self.log_likelihood.ndim)
        values, errors = np.asarray(self.log_likelihood), np.asarray(self.log_likelihood_error)
        first = [
            Column("log-likelihood", values.ravel(), decimals),
            Column("error", errors.ravel(), decimals),
        ]
        if values.ndim > 1:
            first.insert(0, Column("member", [str(list(at[:-1])) for at in np.ndindex(values.shape)]))
        return Table(columns=[*first, *columns], notes=notes)
