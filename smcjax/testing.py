"""Contract checks for parts of your own. The library's parts pass the same checks.

Each raises an `AssertionError` that names the broken promise. They are seeded, and allow at least
four standard errors, so a correct part hardly ever fails by chance.
"""

from smcjax._testing._distribution import check_distribution
from smcjax._testing._kernel import check_kernel
from smcjax._testing._method import check_method, check_proposal, check_resampler

__all__ = ["check_distribution", "check_kernel", "check_method", "check_proposal", "check_resampler"]
