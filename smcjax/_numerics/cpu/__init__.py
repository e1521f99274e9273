"""Everything that is tied to XLA's CPU back end. Each function gives the same values on any device."""

from smcjax._numerics._platform import as_on_accelerator, by_platform
from smcjax._numerics.cpu._batches import row_by_row
from smcjax._numerics.cpu._compile import (
    compiled,
    filter_jit,
    for_linear_algebra,
    is_compiling,
    quick_jit,
    tuned_jit,
)
from smcjax._numerics.cpu._fusion import materialise
from smcjax._numerics.cpu._prefix_sum import from_low_bits, nearest_integer, prefix_sum
from smcjax._numerics.cpu._reductions import largest, total, total_of_squares, weighted_sum
from smcjax._numerics.cpu._sparse_batches import sparse_cond

__all__ = [
    "as_on_accelerator",
    "by_platform",
    "compiled",
    "filter_jit",
    "for_linear_algebra",
    "from_low_bits",
    "is_compiling",
    "largest",
    "materialise",
    "nearest_integer",
    "prefix_sum",
    "quick_jit",
    "row_by_row",
    "sparse_cond",
    "total",
    "total_of_squares",
    "tuned_jit",
    "weighted_sum",
]
