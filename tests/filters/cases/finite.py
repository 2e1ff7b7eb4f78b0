import equinox as eqx
import jax
import numpy as np

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.core.model import initial_of, transition_of
from tests.filters.cases import Case


class OnNodes(jf.Model):
    """A model with a scalar Gaussian state, confined to even nodes. The trapezoid rule makes that exact."""

    model: jf.Model

    @property
    def reads(self):
        return getattr(self.model, "reads", None)

    def _on_nodes(self, law):
        first = initial_of(self.model)
        nodes = jax.lax.stop_gradient(first.loc + first.stddev() * np.linspace(-24, 24, 161))
        return dist.FiniteDiscrete(nodes, logits=law.log_prob(nodes))

    def initial(self):
        return self._on_nodes(initial_of(self.model))

    def transition(self, x, u):
        return self._on_nodes(transition_of(self.model, x, u))

    def observation(self, x, u):
        return self.model.observation(x, u)


def on_nodes(model):
    """Without a second check of the parameters, which some tests have spoilt."""
    return eqx.tree_at(lambda outer: outer.model, OnNodes(None), model, is_leaf=lambda x: x is None)


CASES = [Case(jf.filters.Forward(), 1e-7, vector_states=False, rewritten=on_nodes)]
