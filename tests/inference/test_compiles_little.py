"""What a user waits for: imports, the number of programs, and their reuse at other lengths."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.numerics.padding import padded_length
from jaxfilter.tracing import compiled, compiling

COMPILED = "/jax/core/compile/backend_compile_duration"
FIRST_FIT = f"""
import json, sys, jax, numpy as np, jaxfilter as jf
programs = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: programs.append(event))
y = np.random.default_rng(0).normal(size=(2, 100))
fit = jf.fit(jf.models.LocalLevel, y[0].cumsum() + y[1])
fit.summary()
print(json.dumps([fit.converged, programs.count({COMPILED!r}), list(sys.modules)]))
"""
RNG = np.random.default_rng(0)
Y, U = RNG.normal(size=(2, 2000))


class Driven(jf.Model):
    phi: float = jf.param(jf.interval(-1, 1), default=0.7)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x + jnp.log(u**2), 0.5)  # Padding with zeros would be infinite.

    def observation(self, x, u):
        return dist.Normal(x, 2.0)


@contextlib.contextmanager
def counted():
    programs = []

    def listen(event, *_, fun_name=None, **__):
        programs.extend([fun_name] * (event == COMPILED))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_first_fit_compiles_few_programs_and_imports_no_slow_library():
    done = subprocess.run([sys.executable, "-c", FIRST_FIT], capture_output=True, check=True)
    converged, programs, modules = json.loads(done.stdout)
    # The likelihood, the maps to and from its coordinates, and up to three empty ones that try XLA's options.
    assert converged and 3 <= programs <= 6
    assert not {"tensorflow_probability", "pandas", "matplotlib", "optax", "scipy", "rich"} & set(modules)


def whole_session(length):
    model, y, given = Driven(), Y[:length], {"inputs": U[:length]}
    jf.simulate(model, length, key=jax.random.key(0), **given).to_frame()
    jf.fit(model, y, **given).summary()
    jf.filter(model, y, **given).to_frame()
    jf.smooth(model, y, **given).to_frame()
    jf.diagnostics.residuals(model, y, **given).to_frame()
    jf.forecast(model, y, future_inputs=U[:1], **given)
    jf.online(model, y, **given)
    return jf.log_likelihood(model, y, **given)


@pytest.mark.slow
def test_no_verb_compiles_at_a_new_length():
    whole_session(42)
    with counted() as programs:
        whole_session(47)
    assert programs == []


def test_a_new_length_compiles_nothing():
    jf.fit(Driven(), Y[:42], inputs=U[:42])
    with counted() as programs:
        jf.fit(Driven(), Y[:47], inputs=U[:47]).summary()
    assert programs == []


@pytest.mark.parametrize("method", [jf.filters.Kalman(), jf.filters.Bootstrap(32)], ids=repr)
def test_padding_leaves_the_numbers_of_a_key(method):
    def numbers(y, u):
        found = jf.smooth(Driven(), y, method, key=jax.random.key(1), inputs=u, num_paths=2)
        return found.log_likelihood, found.increments, found.mean, found.paths, found.quantile(0.2)

    # Inside jit nothing is padded.
    for padded, exact in zip(numbers(Y[:9], U[:9]), jax.jit(numbers)(Y[:9], U[:9]), strict=True):
        np.testing.assert_allclose(padded, exact, rtol=1e-9, strict=True)


@pytest.mark.parametrize(("coarse", "idle", "most"), [(False, 0.25, 40), (True, 0.43, 17)])
def test_lengths_are_few_and_close(coarse, idle, most):
    lengths = np.arange(1, 8193)
    padded = np.array([padded_length(int(length), coarse) for length in lengths])
    assert (padded >= lengths).all() and len(set(padded)) <= most
    assert (padded / lengths)[40:].max() <= 1 + idle
    assert 10**6 <= padded_length(10**6, coarse) <= 1.0625 * 10**6


def test_code_is_released_before_the_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for maps, size in ((compiling._MOST_MAPS, 1), (compiling._MOST_MAPS + 1, 2)):
        monkeypatch.setattr(compiling, "_maps", lambda maps=maps: maps)
        assert compiled(lambda x: x.sum())(np.ones(size)) == size
        assert len(cleared) == size - 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It counts Linux's memory maps.")
def test_five_hundred_lengths_take_little_code():
    model, maps = jf.models.StochasticVolatility(0.9, 0.3, 1.0), Path("/proc/self/maps")
    before = maps.read_text().count("\n")
    with counted() as programs:
        for length in range(300, 800):
            y = jf.simulate(model, length, key=jax.random.key(length)).observations
            assert len(jf.filter(model, y).to_frame()) == length
    assert len(programs) < 50 and maps.read_text().count("\n") - before < 10_000
