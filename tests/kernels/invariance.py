"""The library's kernels must be invariant, and must mix well."""

from smcjax.testing import check_kernel


def assert_invariant(kernel, **options):
    return check_kernel(kernel, min_jump=0.3, **options)
