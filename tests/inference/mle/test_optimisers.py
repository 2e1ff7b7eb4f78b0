"""Every optimiser that Optax lists takes in a fit the steps that it takes in a plain loop, or is refused."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.inference.mle.objective import Objective
from jaxfilter.inference.mle.stepping import Stepper
from jaxfilter.inference.setup import estimation_problem

Y = 2 + np.random.default_rng(0).normal(size=12)
RATE, ADAM = 0.05, optax.adam(0.05)
ARGUMENTS = {
    "learning_rate": RATE,
    "key": 0,
    "l2_norm_clip": 1.0,
    "noise_multiplier": 0.1,
    "inner": ADAM,
    "base_optimizer": optax.sgd(RATE),
    "optimizer": optax.sgd(RATE),
    "adv_optimizer": optax.chain(optax.contrib.normalize(), optax.sgd(0.01)),
}
PARTS = ("scale_by", "normalize", "reduce_on_plateau", "differentially_private")


def listed():
    """The makers of whole optimisers, which Optax keeps in its module of aliases and in contrib."""
    for module in (optax, optax.contrib):
        for name, make in vars(module).items():
            whole = inspect.isfunction(make) and not name.startswith(PARTS)
            if whole and (module is optax.contrib or make.__module__.endswith("alias")):
                signature = inspect.signature(make)
                if "GradientTransformation" in str(signature.return_annotation):
                    given = {key: ARGUMENTS[key] for key in signature.parameters if key in ARGUMENTS}
                    yield name, lambda make=make, given=given: make(**given)


OPTIMISERS = dict(listed()) | {
    "lookahead": lambda: optax.lookahead(ADAM, 2, 0.5),
    "MultiSteps": lambda: optax.MultiSteps(optax.chain(ADAM, optax.contrib.reduce_on_plateau()), 2),
    "apply_if_finite": lambda: optax.apply_if_finite(optax.polyak_sgd(), 3),
    "inject_hyperparams": lambda: optax.inject_hyperparams(optax.adam)(RATE),
    "flatten": lambda: optax.flatten(ADAM),
    "backtracking": lambda: optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5)),
    "opaque sam": lambda: optax.contrib.sam(ADAM, ARGUMENTS["adv_optimizer"], opaque_mode=True),
}
REFUSED = ("dpsgd", "lookahead")
QUICK = ("dpsgd", "lookahead", "schedule_free_sgd", "apply_if_finite")
EXTRAS = {"sophia": ["obj_fn"], "opaque sam": ["grad_fn"], "sam": []}


class Noise(jf.Model):
    """Independent normals about `mean`, whose likelihood can be written down."""

    mean: float = jf.param(default=1.0)
    scale: float = jf.param(default=1.5)

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Normal(0.0, 1.0)

    def observation(self, x, u):
        return dist.Normal(self.mean + x, self.scale)


def loss(vector):
    return -jnp.mean(jax.scipy.stats.norm.logpdf(Y, vector[0], jnp.hypot(1.0, vector[1])))


def plain_loop(name, optimizer, vector, count):
    @jax.jit
    def step(vector, state):
        value, grad = jax.value_and_grad(loss)(vector)
        extras = {"value": value, "grad": grad, "value_fn": loss}
        if name in EXTRAS:
            functions = {"obj_fn": loss, "grad_fn": lambda vector, _: jax.grad(loss)(vector)}
            extras = {key: functions[key] for key in EXTRAS[name]}
        update = optimizer if name == "MultiSteps" else optax.with_extra_args_support(optimizer)
        change, state = update.update(grad, state, vector, **extras)
        return optax.apply_updates(vector, change), state

    state = optimizer.init(vector)
    for _ in range(count):
        vector, state = step(vector, state)
    return vector


def test_the_list_is_found():
    assert {"adam", "lbfgs", "sophia", "prodigy"} <= set(OPTIMISERS) and len(OPTIMISERS) > 45


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in OPTIMISERS]
)
def test_an_optimiser_steps_as_in_a_plain_loop_or_is_refused(name):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        optimizer = OPTIMISERS[name]()
    if name in REFUSED:
        with pytest.raises(ValueError, match=r"optimizer cannot serve a fit: .*one gradient for all"):
            jf.fit(Noise(), Y, optimizer=optimizer)
        return
    objective = Objective(*estimation_problem(Noise(), Y, None, None, None, ()))
    point = objective(start := np.array([1.0, 1.5]))
    stepper = Stepper(optimizer, objective, point)
    for _ in range(6):
        point = objective(stepper.move(point))
    right = plain_loop(name, optimizer, jnp.asarray(start), 6)
    assert np.any(right != start)
    np.testing.assert_allclose(point.vector - start, right - start, rtol=1e-4, atol=1e-12)


def test_the_update_is_compiled_and_not_run_at_each_step():
    calls = []

    def update(*arguments):
        calls.append(arguments)
        return ADAM.update(*arguments)

    optimizer = optax.GradientTransformation(ADAM.init, update)
    fit = jf.fit(Noise(), Y, fixed="scale", optimizer=optimizer, max_steps=300)
    assert len(calls) == 1 and abs(fit.params["mean"] - Y.mean()) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")
@pytest.mark.parametrize("name", ["polyak_sgd", "sophia", "opaque sam", "backtracking"])
def test_optimisers_that_ask_for_more_serve_a_filter_with_jumps(name):
    method, key = jf.filters.Bootstrap(64), jax.random.key(0)
    fit = jf.fit(Noise(), Y, method, key=key, fixed="scale", optimizer=OPTIMISERS[name](), max_steps=60)
    assert abs(fit.params["mean"] - Y.mean()) < abs(1.0 - Y.mean())
