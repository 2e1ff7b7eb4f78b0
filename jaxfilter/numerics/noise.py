"""Uniform and normal noise that XLA fuses into one vectorised loop.

`jax.random` runs its rounds in a loop on the CPU, which more than doubles the cost of a uniform draw.
This is the same generator, Threefry-2x32 with 20 rounds (Salmon et al. 2011), written out in full.
A `stream` number gives independent draws from one key without the cost of splitting it.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Keeps these counters apart from those of `jax.random.split` and `fold_in` on the same key.
_STREAM_OFFSET = 0x80000000

# Wichura (1988), algorithm AS 241: (numerator, denominator), highest power first.
# fmt: off
_CENTRE = (
    (2509.0809287301226727, 33430.575583588128105, 67265.770927008700853, 45921.953931549871457,
     13731.693765509461125, 1971.5909503065514427, 133.14166789178437745, 3.387132872796366608),
    (5226.495278852854561, 28729.085735721942674, 39307.89580009271061, 21213.794301586595867,
     5394.1960214247511077, 687.1870074920579083, 42.313330701600911252, 1.0),
)
_TAIL = (
    (7.7454501427834140764e-4, 0.0227238449892691845833, 0.24178072517745061177, 1.27045825245236838258,
     3.64784832476320460504, 5.7694972214606914055, 4.6303378461565452959, 1.42343711074968357734),
    (1.05075007164441684324e-9, 5.475938084995344946e-4, 0.0151986665636164571966, 0.14810397642748007459,
     0.68976733498510000455, 1.6763848301838038494, 2.05319162663775882187, 1.0),
)
_FAR_TAIL = (
    (2.01033439929228813265e-7, 2.71155556874348757815e-5, 0.0012426609473880784386, 0.026532189526576123093,
     0.29656057182850489123, 1.7848265399172913358, 5.4637849111641143699, 6.6579046435011037772),
    (2.04426310338993978564e-15, 1.4215117583164458887e-7, 1.8463183175100546818e-5, 7.868691311456132591e-4,
     0.0148753612908506148525, 0.13692988092273580531, 0.59983220655588793769, 1.0),
)
# fmt: on


def threefry(
    key: PRNGKeyArray, high: UInt32[Array, "..."], low: UInt32[Array, "..."]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Encrypt the 64-bit counters (`high`, `low`) under `key`."""
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(0x1BD11BDA))
    a, b = high + schedule[0], low + schedule[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = lax.add(a, b)
            b = lax.bitwise_xor(a, (b << jnp.uint32(bits)) | (b >> jnp.uint32(32 - bits)))
        a = a + schedule[(block + 1) % 3]
        b = b + (schedule[(block + 2) % 3] + jnp.uint32(block + 1))
    return a, b


@jax.jit(static_argnums=(1, 2))
def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = (), stream: int = 0) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1), symmetric about one half."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    a, b = threefry(key, jnp.full(shape, _STREAM_OFFSET + stream, jnp.uint32), counters)
    leading = (a >> 9).astype(jnp.int32).astype(float)
    if leading.dtype == jnp.float32:
        return (leading + 0.5) * 2.0**-23
    return (leading + ((b >> 3).astype(jnp.int32).astype(float) + 0.5) * 2.0**-29) * 2.0**-23


def normal(key: PRNGKeyArray, shape: tuple[int, ...] = (), stream: int = 0) -> Float[Array, "..."]:
    """Standard normal draws: the quantiles of `uniform` with the same arguments."""
    return normal_quantile(uniform(key, shape, stream))


def quick_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of a positive normal number. XLA's float64 logarithm does not vectorise on the CPU."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    # Unlike its bits, a product has a derivative, which counts where JAX drops a custom rule inside a loop.
    mantissa = jnp.minimum(x, jnp.finfo(x.dtype).max)
    for half in (exponent >> 1, exponent - (exponent >> 1)):
        mantissa *= lax.bitcast_convert_type((1023 - half) << 52, jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = jnp.full_like(s, 1 / 19)
    for k in range(17, 0, -2):
        series = series * (s * s) + 1 / k
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + 2 * s * series


@jax.custom_jvp
@jax.jit
def normal_quantile(p: Float[Array, "..."]) -> Float[Array, "..."]:
    """The standard normal quantile function, to full precision."""
    q = p - 0.5
    tail = jnp.minimum(p, 1 - p)
    r = jnp.sqrt(-quick_log(tail))
    central, near = jnp.abs(q) <= 0.425, r <= 5
    t = jnp.where(central, 0.180625 - q * q, r - jnp.where(near, 1.6, 5.0))

    # A gradient would lift plain constants out of the loop over time as arrays, which stops vectorisation.
    # This zero seems to vary, and the compiler then folds it away.
    zero = (central & ~central).astype(t.dtype)

    def polynomial(which: int) -> Float[Array, "..."]:
        total = zero
        for c0, c1, c2 in zip(_CENTRE[which], _TAIL[which], _FAR_TAIL[which], strict=True):
            total = total * t + jnp.where(central, zero + c0, jnp.where(near, zero + c1, zero + c2))
        return total

    factor = jnp.where(central, q, jnp.sign(q))
    factor = jnp.where(tail > 0, factor, jnp.where(tail == 0, factor * jnp.inf, jnp.nan))
    return factor * polynomial(0) / polynomial(1)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_quantile(primals[0])
    return z, tangents[0] * math.sqrt(2 * math.pi) * jnp.exp(z * z / 2)
