"""A network, an epidemic and a chaotic system: `python -m benchmarks.own_models PART...` runs some."""

import sys
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks.harness import answer, report, run_peer
from benchmarks.peers import influenza
from jaxfilter import distributions as dist


class Wave(jf.Model):
    shock: float = jf.param(jf.positive)

    def initial(self):
        return dist.Normal(0.0, 1.5)

    def transition(self, x, u):
        return dist.Normal(self.drift(x), self.shock)

    def drift(self, x):
        return 2 * jnp.sin(x)

    def observation(self, x, u):
        return dist.Normal(x, 0.3)


class Learnt(Wave):
    net: eqx.nn.MLP = jf.param()

    def drift(self, x):
        return self.net(x)


class Lorenz(jf.Model):
    """Lorenz's (1996) 40 variables with a forcing of 8, all seen with unit noise after each step of 0.05."""

    def initial(self):
        return dist.Normal(jnp.zeros(40).at[0].set(1.0), 0.001**0.5)

    def transition(self, x, u):
        return dist.Simulated(lambda key: self.runge_kutta(x))

    def runge_kutta(self, x, h=0.05):
        def speed(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

        third = speed(x + h / 2 * (second := speed(x + h / 2 * (first := speed(x)))))
        return x + h / 6 * (first + 2 * second + 2 * third + speed(x + h * third))

    def observation(self, x, u):
        return dist.Normal(x, 1.0)


def network():
    truth, losses, seconds = Wave(0.7), [], []
    for seed in range(3):
        training, held_out, weights = jax.random.split(jax.random.key(seed), 3)
        y, later = (
            jf.simulate(truth, n, key=key).observations for n, key in ((300, training), (3000, held_out))
        )
        start = time.process_time()
        fit = jf.fit(Learnt(1.0, eqx.nn.MLP("scalar", "scalar", 16, 1, activation=jnp.tanh, key=weights)), y)
        seconds.append(time.process_time() - start)
        losses.append(float(jf.log_likelihood(truth, later) - jf.log_likelihood(fit.model, later)) / 30)
        print(f"  {fit.method!r}: loss {losses[-1]:.2f} in {seconds[-1]:.1f} s, converged {fit.converged}")
    report("A network's held-out loss for 100 points, mean of 3 series", f"{np.mean(losses):.2f}", "2")
    report("Its first fit", f"{seconds[0]:.1f} s", "60 s")


def epidemic():
    found = {
        "pypomp": run_peer("pypomp", "influenza", "pypomp"),
        "ours": answer([sys.executable, "-m", "benchmarks.peers.influenza", "ours"]),
    }
    model, y, method = influenza.our_model(), influenza.in_bed(), jf.filters.Bootstrap(2**14)
    for name, each in found.items():
        values = [
            jf.log_likelihood(model(*each["estimate"]), y, method, key=jax.random.key(n)) for n in range(8)
        ]
        level = f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / 8**0.5:.2f}"
        print(f"  {name}: {np.round(each['estimate'], 3)}, log-likelihood {level}, {each['seconds']:.1f} s")
    report(
        "Influenza by IF2",
        f"{found['ours']['seconds'] / found['pypomp']['seconds']:.2f} of pypomp's time",
        "0.5",
    )


def chaos():
    drawn = jf.simulate(Lorenz(), 10_400, key=jax.random.key(0))
    method = jf.filters.EnsembleKalman(40, inflation=1.02)
    found = jf.filter(Lorenz(), drawn.observations, method, key=jax.random.key(1), keep_beliefs=False)
    errors = np.sqrt(np.mean(np.square(found.mean - drawn.states), axis=1))[400:].reshape(20, -1).mean(axis=1)
    measured = f"{errors.mean():.3f} ± {errors.std(ddof=1) / 20**0.5:.3f}"
    report("Lorenz 96, analysis error", measured, "0.18, by Sakov and Oke (2008) as DAPPER reproduces it")


def main(names=()):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jf.FitWarning)
    for part in (network, epidemic, chaos):
        if part.__name__ in names or not names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
