"""Printed C against JAX itself."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import special, stats

from smcjax._fused import _series
from smcjax._fused._program import Unfusable
from tests.fused.helpers import assert_prints_as_jax, assert_same, in_threads, kernel_texts
from tests.test_samplers import assert_fits

FLOATS = [
    0.0,
    -0.0,
    0.3,
    -0.5,
    0.5,
    1.0,
    -1.0,
    1.5,
    2.5,
    -2.75,
    7.0,
    30.0,
    300.5,
    3e9,
    -3e9,
    1e20,
    np.inf,
    -np.inf,
    np.nan,
]
INTEGER_TYPES = ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"]


def pairs(values, dtype):
    return tuple(np.array(column, dtype) for column in zip(*itertools.product(values, repeat=2), strict=True))


def edge_integers(dtype):
    limits = np.iinfo(dtype)
    values = [0, 1, 2, 7, limits.bits - 1, limits.bits, 100, limits.max - 1, limits.max]
    return values + ([-1, -2, -7, limits.min + 1, limits.min] if limits.min else [])


def of_floats(x, y):
    unary = (
        "abs acos acosh asin asinh atan atanh cbrt ceil erf erfc erf_inv exp exp2 expm1 floor is_finite log"
    )
    unary += " log1p logistic neg round rsqrt sign sqrt square tanh"
    binary = "add sub mul div rem max min pow atan2 eq ne lt le gt ge"
    found = {name: getattr(lax, name)(x) for name in unary.split()}
    found |= {name: getattr(lax, name)(x, y) for name in binary.split()}
    small = jnp.where(jnp.abs(x) < 50, x, np.nan)
    found |= {name: getattr(lax, name)(small) for name in ("sin", "cos", "tan", "sinh", "cosh")}
    found |= {
        f"to {name}": x.astype(jax.dtypes.canonicalize_dtype(name)) for name in [*INTEGER_TYPES, "bool"]
    }
    both = jnp.stack([x, y, 1.0])
    return found | {
        "to even": jnp.round(x),
        "clamp": lax.clamp(-jnp.ones_like(x), x, jnp.abs(y)),
        "powers": [x**power for power in (0, 1, 2, 5, -1, -2)],
        "bits": lax.bitcast_convert_type(jnp.nan_to_num(x), f"int{8 * x.dtype.itemsize}"),
        "reductions": [f(both) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)],
        "running": [
            lax.cumsum(both[:2]),
            lax.cumsum(jnp.abs(both), reverse=True),
            lax.cumprod(both),
            lax.cummax(both),
            lax.cummin(both),
        ],
        "sorted": [jnp.sort(both), jnp.argsort(both), jnp.searchsorted(jnp.array([-1.0, 0.5, 9]), x)],
        "compound": [jnp.logaddexp(x, y), jax.nn.softplus(x), jax.nn.relu(x), jnp.sinc(small)],
    }


def test_floats_at_their_edges(dtype):
    assert_prints_as_jax(of_floats, *pairs(FLOATS, dtype), tolerance=100 * np.finfo(dtype).eps)


def test_the_gamma_functions_match_scipy(dtype):
    x = np.concatenate([np.geomspace(1e-4, 1e7, 60), -np.arange(12) - 0.3]).astype(dtype)
    found = in_threads(lambda x: (lax.lgamma(x), lax.digamma(x)))(x)
    for own, right in zip(found, (special.gammaln, special.digamma), strict=True):
        assert_allclose(
            own, right(x.astype(float)), rtol=20 * np.finfo(dtype).eps, atol=20 * np.finfo(dtype).eps
        )
    assert np.isnan(in_threads(lambda x: (lax.lgamma(x), lax.digamma(x)))(np.full_like(x, -3))[1]).all()


def of_integers(i, j):
    binary = "add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor shift_left"
    binary += " shift_right_logical shift_right_arithmetic"
    found = {name: getattr(lax, name)(i, j) for name in binary.split()}
    found |= {f"to {other}": i.astype(other) for other in [*INTEGER_TYPES, "bool", "float32", "float64"]}
    return found | {"others": [-i, ~i, jnp.abs(i), jnp.sign(i), i**3, i // j, i % j, (i < j) ^ ~(i == 1)]}


@pytest.mark.parametrize("name", INTEGER_TYPES)
def test_integers_at_their_edges(name, float64):
    assert_prints_as_jax(of_integers, *pairs(edge_integers(name), name), tolerance=1e-7)


def of_indices(x, i, j):
    table, short = (
        np.sin(np.arange(2100, dtype=np.float32)).reshape(700, 3),
        np.arange(20, dtype=np.int32) ** 2,
    )
    both = jnp.stack([i, j, 1])
    found = [x[i], x[:, j], x[i, j], x[both], x[both, both], x.ravel()[i * j], jnp.diagonal(x)]
    found += [x.at[both].get(mode=mode, **more) for mode, more in (("clip", {}), ("fill", {"fill_value": 9}))]
    found += [jnp.asarray(table)[i * 100], jnp.asarray(short)[j], jnp.take_along_axis(x, both[None], 0)]
    found += [lax.dynamic_slice(x, (i, j), (2, 2)), lax.dynamic_update_slice(x, x[:2, :2] * 3, (i, j))]
    found += [x.at[i].set(0.5), x.at[:, j].multiply(2.0), x.at[both, 1].add(x[0]), x.at[i, j].max(0.0)]
    found += [
        x.at[both].min(-x[:3], mode="clip"),
        jax.vmap(lambda row, at: row.at[at].add(1.0))(x[:3], both),
    ]
    return [*found, jnp.interp(x[0], jnp.linspace(-1, 1, 700), table[:, 0])]


def test_indices_in_and_out_of_range():
    rng = np.random.default_rng(0)
    i, j = pairs([-9, -4, -1, 0, 1, 2, 3, 4, 2**31 - 1, -(2**31)], np.int32)
    assert_prints_as_jax(of_indices, rng.normal(size=(len(i), 4, 3)).astype(np.float32), i, j, tolerance=3e-4)


def test_loops_and_branches():
    def collatz(n):
        step = lambda n, count: (lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), count + 1)  # noqa: E731
        return lax.while_loop(lambda carry: carry[0] > 1, lambda carry: step(*carry), (n, 0))[1]

    def everything(x, n):
        def swap(carry, row):
            return (carry[1] + row, carry[0] * 0.5), jnp.stack([carry[0], row])

        return [
            collatz(n),
            jax.jit(collatz)(n + 1),
            jax.vmap(collatz)(n + jnp.arange(3)),
            lax.switch(n - 2, [jnp.sin, lambda x: x, lambda x: jnp.ones_like(x)], x),
            lax.fori_loop(0, n, lambda i, total: total + x[i], 0.0),
            lax.scan(swap, (x[0], x[1]), x[:5], reverse=True),
            lax.scan(swap, (x[0], x[1]), x, reverse=True),
            lax.scan(swap, (x[0], x[1]), jnp.linspace(0, 1, 300))[0],
            lax.platform_dependent(x, cpu=lambda x: x + x, default=lambda x: 2 * x),
            jax.checkpoint(jax.grad(lambda x: jnp.tanh(x).prod()))(x[:3]),
        ]

    x = np.random.default_rng(0).normal(size=(40, 20)).astype(np.float32)
    assert_prints_as_jax(everything, x, np.arange(40, dtype=np.int32))


def test_linear_algebra(dtype):
    fixed = np.array([[0.1, 2, 0.5], [3, 1, -1], [0.3, 0.2, 4]])

    def everything(a, b):
        square = a @ a.T + jnp.eye(3)
        values, vectors = jnp.linalg.eigh(square)
        solves = [
            lax.linalg.triangular_solve(
                square, b, left_side=left, lower=lower, transpose_a=flip, unit_diagonal=unit
            )
            for left, lower, flip, unit in itertools.product([False, True], repeat=4)
        ]
        factors = [jnp.linalg.cholesky(square), jnp.linalg.cholesky(square - 99), values]
        products = [
            vectors * values @ vectors.T,
            jnp.einsum("ij,kj,ij->ki", a, b, b),
            jnp.linalg.solve(fixed, b),
        ]
        shapes = [jnp.linalg.qr(a[:, :2]), jnp.linalg.qr(a[:2]), jnp.linalg.qr(a[:, :2] * 0, "complete")]
        for matrix in (a[:2], a[:, :2], jnp.outer(a[0], b[0])):
            left, strengths, right = jnp.linalg.svd(matrix, full_matrices=False)
            shapes += [strengths, left * strengths @ right, left.T @ left, right @ right.T]
        return solves, factors, products, shapes

    a, b = np.random.default_rng(0).normal(size=(2, 30, 3, 3)).astype(dtype)
    with jax.default_matmul_precision("highest"):
        assert_prints_as_jax(everything, a, b, tolerance=1000 * np.finfo(dtype).eps)


def test_jax_random_gives_its_own_draws(dtype):
    def everything(number, rate):
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(3), number))
        again = jax.random.wrap_key_data(jax.random.key_data(second)[::-1])
        continuous = [jax.random.normal(first, (2, 3)), jax.random.uniform(again), jax.random.laplace(second)]
        discrete = [
            jax.random.randint(first, (2,), 0, 9),
            jax.random.categorical(again, jnp.arange(3) * rate),
        ]
        return continuous, discrete, jax.random.bits(again, (2,), np.uint8)

    rates = np.geomspace(0.3, 30, 50).astype(dtype)
    assert_prints_as_jax(
        everything, np.arange(50, dtype=np.int32), rates, tolerance=1000 * np.finfo(dtype).eps
    )


def test_jax_random_gamma_and_poisson_keep_their_laws():
    def draw(number):
        key = jax.random.fold_in(jax.random.key(0), number)
        return (
            jax.random.gamma(key, jnp.array([0.4, 7.0])),
            jax.random.beta(key, 0.5, 3.0),
            jax.random.poisson(key, 23.0),
        )

    gammas, betas, counts = in_threads(draw)(np.arange(20_000, dtype=np.int32))
    laws = [stats.gamma(0.4), stats.gamma(7), stats.beta(0.5, 3), stats.poisson(23)]
    for found, law in zip([*gammas.T, betas, counts], laws, strict=True):
        assert_fits(found, law)


def random_program(seed):
    """Forty operations, each on earlier results. They are exact, so that no rounding can turn a branch."""

    def program(x, n, fixed):
        rng = np.random.default_rng(seed)
        floats, integers = [x, fixed, x.T.reshape(2, 3)], [n, fixed.astype(np.int32)]
        on_floats = [
            lambda a, b, i: a + b,
            lambda a, b, i: jnp.clip(a, -8, 8) * jnp.round(jnp.clip(b, -4, 4)),
            lambda a, b, i: jnp.where(i > 0, a, -b),
            lambda a, b, i: jnp.maximum(a, b.min(axis=0)[None]),
            lambda a, b, i: jnp.flip(jnp.concatenate([a, b], axis=1), 1)[:, 1::2],
            lambda a, b, i: lax.pad(a, b[0, 0], [(1, -1, 0), (-1, -1, 1)]),
            lambda a, b, i: jnp.tile(a[0], (2, 1)) - jnp.roll(b, i[0, 0] % 5),
            lambda a, b, i: a.ravel()[i],
            lambda a, b, i: a.at[i[0, 0] % 3, i[1, 1] % 4].set(b[1, 2]),
            lambda a, b, i: lax.cond(a[0, 1] < b[1, 0], lambda: a / 2, lambda: jnp.floor(b)),
            lambda a, b, i: lax.fori_loop(0, i[1, 2] % 4, lambda k, own: own.at[0, k].add(b[1, k]), a),
            lambda a, b, i: lax.scan(lambda c, row: (jnp.minimum(c, row), c), b[0], a)[1],
            lambda a, b, i: (i % 64).astype(a.dtype),
        ]
        on_integers = [
            lambda i, j, a: i * j + 1,
            # Never a value by itself, for which XLA does not always give one result at zero.
            lambda i, j, a: lax.div(i, ~j) - lax.rem(j, ~i),
            lambda i, j, a: (i << (j % 40)) ^ (j >> 3),
            lambda i, j, a: a.astype(np.int32),
            lambda i, j, a: (
                jnp.cumsum(i, axis=1, dtype=np.int32) + jnp.argmax(a, axis=0).astype(np.int32)[None]
            ),
            lambda i, j, a: jnp.where(jnp.isnan(a).any() | (a >= 1), i, j),
        ]

        def pick(options):
            return options[rng.integers(len(options))]

        for _ in range(20):
            floats.append(pick(on_floats)(pick(floats), pick(floats), pick(integers)))
            integers.append(pick(on_integers)(pick(integers), pick(integers), pick(floats)))
        return floats, integers

    return program


@pytest.mark.exhaustive(but=["1", "2", "3", "4"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(-16, 16, (64, 2, 3)) / 4
    x = np.where(rng.random(x.shape) < 0.1, rng.choice([np.nan, np.inf, -np.inf], x.shape), x).astype(
        np.float32
    )
    n = rng.choice(np.array([*edge_integers(np.int32), *range(-3, 6)], np.int32), x.shape)
    program = random_program(seed)

    def compare(threads):
        """What depends only on `fixed` is hoisted."""
        return jax.jit(lambda x, n: threads(lambda *own: program(*own, x[0]))(x, n))(x, n)

    assert_same(compare(in_threads), compare(jax.vmap), 0)


def test_what_depends_only_on_parameters_and_rows_is_left_to_xla(monkeypatch, backend):
    def run(scan, matrix, rows):
        def step(x, row):
            # Neither of these can be printed, and the second is inside a branch.
            turn = jnp.linalg.inv(matrix)
            x = lax.cond(x[0] > 0, lambda: x * jax.scipy.special.i0e(row), lambda: x + row)
            return (turn * x[None]).sum(axis=1), x

        return scan(step, jnp.ones(2), rows)

    arguments = (jnp.array([[1.0, 2.0], [-3.0, 0.5]]), jnp.linspace(-2, 2, 9))
    texts = kernel_texts(monkeypatch, backend)
    assert_same(run(_series.scan, *arguments), run(lax.scan, *arguments), 1e-5)
    assert_same(
        run(_series.scan, -arguments[0], jnp.ones(5)), run(lax.scan, -arguments[0], jnp.ones(5)), 1e-5
    )
    assert len(texts) == 2
    assert texts[0] == texts[1], "neither the values nor the length of the series are in the text"


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jax.scipy.special.i0e, "primitive `bessel_i0e`"),
        (lambda x: jnp.linalg.inv(jnp.eye(4) + x[0]), "primitive `lu`"),
        (lambda x: x.at[0].apply(jnp.sin), "primitive `scatter`"),
        (lambda x: x.astype(jnp.bfloat16).astype(float), "bfloat16"),
        (lambda x: jnp.abs(jnp.fft.fft(x)), "complex64"),
        (lambda x: (x[0] * jnp.arange(5000.0)).sum(), r"shape \(5000,\)"),
        (lambda x: jax.debug.print("{}", x) or x, "side effect"),
    ],
)
def test_it_refuses_by_name(function, cause):
    with pytest.raises(Unfusable, match=cause):
        in_threads(function)(jnp.ones((1, 2)))


def test_what_no_result_needs_is_not_refused():
    assert_prints_as_jax(lambda x: jnp.where(True, x + 1, jax.scipy.special.i0e(x)), jnp.ones(2))


def test_no_text_of_the_user_reaches_the_kernel(monkeypatch, backend):
    def count_down(n):
        return lax.while_loop(lambda n: n > 3, lambda n: n - 2, n)

    name = count_down.__name__ = 'marker"; */ }\n#error @'
    texts = kernel_texts(monkeypatch, backend)

    def function(state):
        with jax.named_scope("marker"):
            return {name: jax.jit(count_down)(state[name])}

    assert_prints_as_jax(function, {name: jnp.arange(9)})
    assert "routine0" in texts[0]
    assert "marker" not in texts[0]


def test_batches_of_batches_and_unused_results(monkeypatch, backend):
    def run(scan, rate, start, rows):
        return scan(lambda x, row: (rate * x + row, {"sine": jnp.sin(x), "square": x**2}), start, rows)

    def nested(scan):
        inner = jax.vmap(lambda *arguments: run(scan, *arguments), (None, 0, 1))
        return jax.jit(jax.vmap(inner, (0, None, None)))

    arguments = (jnp.array([0.5, -0.9]), jnp.arange(35.0), jnp.linspace(0, 1, 4 * 35).reshape(4, 35))
    assert_same(nested(_series.scan)(*arguments), nested(lax.scan)(*arguments), 1e-5)
    texts = kernel_texts(monkeypatch, backend)
    square = jax.jit(lambda *arguments: nested(_series.scan)(*arguments)[1]["square"])(*arguments)
    assert_same(square, nested(lax.scan)(*arguments)[1]["square"], 1e-5)
    assert ["keeps_output0 = false" in text and "keeps_output1 = true" in text for text in texts] == [True]
