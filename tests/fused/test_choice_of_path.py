"""`fused=True` says what prevents a kernel, and `fused=None` falls back."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax._fused import _cuda
from smcjax._fused._backends import on_backend
from smcjax.filters import _fusing
from tests.fused.helpers import assert_same, kernel_texts
from tests.reference import Autoregression

KEY, MODEL, Y = jax.random.key(0), Autoregression(0.8, 0.5, 2.0), np.array([0.3, -1.2, 0.5])


class Bessel(Autoregression):
    def observation(self, x, u):
        return sj.Normal(x, 1 + jax.scipy.special.i0e(x))


class Tempered(sj.ParticleFilter):
    def log_potentials(self, target, children):
        return super().log_potentials(target, children) / 2


def wide(size):
    eye = np.eye(size)
    return sj.models.LinearGaussian(eye, eye, eye[:1], eye[:1, :1], eye[0], eye)


@pytest.fixture
def on_gpu(monkeypatch):
    monkeypatch.setattr(_fusing, "default_platform", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.mark.parametrize(
    ("model", "method", "options", "cause"),
    [
        (Bessel(), sj.ParticleFilter(9, fused=True), {}, "`bessel_i0e`"),
        (MODEL, sj.ParticleFilter(9, fused=True), {"history": True}, "no history"),
        (MODEL, sj.ParticleFilter(9, fused=True, move=sj.kernels.RandomWalk()), {}, "has a move"),
        (MODEL, sj.ParticleFilter(9, fused=True, resampler=sj.resampling.residual), {}, "systematic"),
        (MODEL, sj.ParticleFilter(9, fused=True, proposal=sj.proposals.Laplace()), {}, "proposal Laplace"),
        (MODEL, Tempered(9, fused=True), {}, "Tempered overrides `log_potentials`"),
        (wide(70), sj.ParticleFilter(9, fused=True), {}, "280 bytes"),
        (wide(9), sj.Kalman(fused=True), {}, "9 entries"),
        (MODEL, sj.Kalman(parallel=True, fused=True), {}, "parallel=True"),
    ],
)
def test_true_says_what_prevents_a_kernel(model, method, options, cause):
    with pytest.raises(TypeError, match=f"{cause}.*Leave out fused=True"):
        sj.filter(model, Y, method, key=KEY, **options)


def test_true_refuses_the_derivatives_that_it_lacks():
    def value(a, y=Y, **options):
        return sj.log_likelihood(Autoregression(a), y, sj.ParticleFilter(9, fused=True, **options), key=KEY)

    for derivative, cause in [
        (lambda: jax.grad(value)(0.5, gradient=sj.gradients.Marginal()), "by Marginal"),
        (lambda: jax.grad(value, 1)(0.5, jnp.asarray(Y)), "in the data"),
        (lambda: jax.hessian(value)(0.5), "only first derivatives"),
    ]:
        with pytest.raises(TypeError, match=cause):
            jax.eval_shape(derivative)


def test_a_device_or_a_library_that_is_missing_is_named(monkeypatch):
    with on_backend(None), jax.default_device(jax.devices("cpu")[0]):
        with pytest.raises(TypeError, match="is a CPU, and not an NVIDIA GPU"):
            sj.filter(MODEL, Y, sj.ParticleFilter(9, fused=True), key=KEY)
        execution = sj.filter(MODEL, Y, sj.ParticleFilter(9), key=KEY).execution
        assert (execution.kernel, execution.reason) == (None, "fused kernels need an NVIDIA GPU")
    monkeypatch.setitem(sys.modules, "cuda.bindings.nvrtc", None)
    with pytest.raises(TypeError, match=r"smcjax\[cuda\]"):
        _cuda.to_ptx("", 90)
    with pytest.raises(TypeError, match="True, False or None"):
        sj.ParticleFilter(9, fused="yes")


def test_the_probe_tells_a_working_call_from_a_broken_one(backend):
    class Silent:
        has_fallback = False

        def call(self, text, num_blocks, num_threads, results, operands):
            return [jnp.zeros(one.shape, one.dtype) for one in results]

    class Unknown:
        has_fallback = False

        def call(self, text, num_blocks, num_threads, results, operands):
            return jax.ffi.ffi_call("no_such_call", results)(*operands)

    verdicts = []
    jax.eval_shape(
        lambda: verdicts.extend(_cuda.probe(one, jax.devices()[0]) for one in (backend, Silent(), Unknown()))
    )
    assert verdicts[:2] == [None, "wrong results"]
    assert "no_such_call" in verdicts[2]


@pytest.mark.slow
def test_none_takes_a_kernel_and_otherwise_says_why_not(on_gpu):
    for model, count, kernel, reason in [
        (MODEL, 12, "block", "suit it"),
        (Bessel(), 12, None, "bessel_i0e"),
        (MODEL, 5000, "step", "suit it"),
    ]:
        result = sj.filter(model, Y, sj.ParticleFilter(count), key=KEY)
        assert (result.execution.kernel, reason in result.execution.reason) == (kernel, True)
        assert ("fused kernel" in repr(result)) == bool(kernel)
        same_path = sj.ParticleFilter(count, fused=bool(kernel))
        assert_same(result.mean, sj.filter(model, Y, same_path, key=KEY).mean, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "options", "num_kernels"),
    [
        (jax.grad, {}, 1),
        (jax.grad, {"gradient": sj.gradients.Marginal()}, 0),
        (lambda function: jax.grad(function, 1), {}, 0),
        (jax.hessian, {}, 0),
    ],
)
def test_none_takes_from_xla_the_derivatives_that_a_kernel_lacks(
    transform, options, num_kernels, on_gpu, backend, monkeypatch
):
    def derivative(fused):
        method = sj.ParticleFilter(13, fused=fused, **options)
        return jax.jit(transform(lambda model, y: sj.log_likelihood(model, y, method, key=KEY)))(MODEL, Y)

    texts = kernel_texts(monkeypatch, backend)
    assert_same(derivative(None), derivative(False), 1e-4)
    assert len(texts) == num_kernels


def test_none_follows_a_program_that_is_compiled_for_the_cpu_after_all(on_gpu):
    def mean(fused):
        run = jax.jit(lambda y: sj.filter(MODEL, y, sj.ParticleFilter(100, fused=fused), key=KEY).mean)
        return run(jax.device_put(Y, jax.devices("cpu")[0]))

    with on_backend(_cuda.Cuda(90)):
        assert_same(mean(None), mean(False), 1e-6)


def test_none_leaves_millions_of_small_particles_to_xla(on_gpu):
    def kernel(count):
        found = []
        method = sj.ParticleFilter(count)
        jax.eval_shape(lambda: found.append(sj.filter(MODEL, Y, method, key=KEY).execution))
        return found[0].kernel, "the faster" in found[0].reason

    with on_backend(_cuda.Cuda(90)):
        assert [kernel(2**21), kernel(2**22)] == [("step", False), (None, True)]


def test_none_leaves_its_kernel_out_of_an_exported_program(on_gpu):
    def value(y, fused=None):
        return sj.filter(MODEL, y, sj.Kalman(fused=fused)).mean

    with on_backend(_cuda.Cuda(90)):
        assert "takes_kernels" in str(jax.make_jaxpr(value)(Y))
        exported = jax.export.export(jax.jit(value), platforms=["cuda", "cpu"])(Y)
    assert "ptx" not in exported.mlir_module()
    assert_same(exported.call(Y), value(Y, False), 1e-6)


def test_a_parameter_that_a_model_closes_over_has_its_derivative():
    def value(a, fused):
        class Closure(Autoregression):
            def transition(self, x, u):
                return sj.Normal(a * x, 1.0)

        return sj.log_likelihood(Closure(), Y, sj.ParticleFilter(9, threshold=0, fused=fused), key=KEY)

    assert_same(*(jax.jit(jax.grad(value), static_argnums=1)(0.7, fused) for fused in (True, False)), 1e-5)
