"""The distributions of SBML's `distrib` package, and the geometric, for one number at a time.

A distribution's arguments may be followed by a least and a greatest value, which truncate it.
Arguments that define no distribution give NaN.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from jaxleap.random import counts, gamma

Reals = Float[Array, "*shape"]
Uniform = Callable[[tuple[int, ...]], Reals]  # Gives fresh uniform numbers of a shape.
Tails = tuple[Reals, Reals]  # P(X <= x) and P(X > x). Each keeps its precision near 0.

_BISECTIONS = 64
_GAMMA_TRIES = 5  # Each succeeds with a probability over 0.95.


class Distribution(NamedTuple):
    """Each function takes the distribution's own arguments last."""

    is_valid: Callable[..., Bool[Array, ""]]
    tails: Callable[..., Tails]
    quantile: Callable[..., Reals] | None  # Of `Tails`. Without it, the tails are searched.
    sample: Callable[..., Reals] | None = None  # A faster way, if it isn't truncated.
    reach: Callable[..., Reals] | None = None  # Such a search goes no further up.
    is_discrete: bool = False


def draw(name: str, uniform: Uniform, *args: Reals, bounds: Tails | None = None) -> Reals:
    law = DISTRIBUTIONS[name]
    if bounds is None and law.sample is not None:
        return jnp.where(law.is_valid(*args), law.sample(uniform, *args), jnp.nan)
    u = uniform(())
    return quantile(name, (1 - u, u), *args, bounds=bounds)


def quantile(name: str, share: Tails, *args: Reals, bounds: Tails | None = None) -> Reals:
    law, infinity = DISTRIBUTIONS[name], jnp.full_like(share[0], jnp.inf)
    least, most = bounds or (-infinity, infinity)
    if law.is_discrete:
        least, most = jnp.ceil(least), jnp.floor(most)
    is_valid = law.is_valid(*args) & (least <= most)
    if bounds is not None:
        first, last = law.tails(least - law.is_discrete, *args), law.tails(most, *args)
        is_valid &= (_mass_between(first, last) > 0) | (least == most)
        share = share[1] * first[0] + share[0] * last[0], share[1] * first[1] + share[0] * last[1]
    value = _search(law, share, args) if law.quantile is None else law.quantile(share, *args)
    return jnp.where(is_valid, jnp.clip(value, least, most), jnp.nan)


def survival(name: str, x: Reals, *args: Reals, bounds: Tails | None = None) -> Reals:
    """P(X > x)."""
    law = DISTRIBUTIONS[name]
    if bounds is None and name in ("gamma", "chisquare"):
        shape, scale = args if name == "gamma" else (args[0] / 2, 2)
        return gamma.upper_tail(shape, x / scale)
    if bounds is None:
        return law.tails(x, *args)[1]
    least, most = (jnp.ceil(bounds[0]) - 1, bounds[1]) if law.is_discrete else bounds
    first, here, last = (law.tails(at, *args) for at in (least, jnp.clip(x, least, most), most))
    return _mass_between(here, last) / _mass_between(first, last)


def _mass_between(first: Tails, last: Tails) -> Reals:
    return jnp.where(first[0] < 0.5, last[0] - first[0], first[1] - last[1])


def _search(law: Distribution, share: Tails, args: tuple[Reals, ...]) -> Reals:
    """Bisection on a float's bits, which finds a tiny value as precisely as a large one."""
    assert law.reach is not None
    dtype, whole = share[0].dtype, np.dtype(f"int{8 * share[0].dtype.itemsize}")

    def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = ends[0] + ((ends[1] - ends[0]) >> 1)
        below, above = law.tails(lax.bitcast_convert_type(middle, dtype), *args)
        is_past = jnp.where(share[0] < 0.5, below >= share[0], above <= share[1])
        return (jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])), None

    top = lax.bitcast_convert_type(law.reach(*args) + jnp.zeros_like(share[0]), whole)
    found = lax.scan(halve, (jnp.zeros_like(top), top), length=_BISECTIONS)[0][1]
    return lax.bitcast_convert_type(found, dtype)


def _symmetric(
    upper_tail: Callable[[Reals], Reals], upper_quantile: Callable[[Reals], Reals]
) -> Distribution:
    """With a location and a scale, from the standard form's upper half."""

    def tails(x: Reals, location: Reals, scale: Reals) -> Tails:
        far = jnp.where(x == location, 0.5, upper_tail(abs(x - location) / scale))
        return jnp.where(x < location, far, 1 - far), jnp.where(x < location, 1 - far, far)

    def inverse(share: Tails, location: Reals, scale: Reals) -> Reals:
        away = scale * upper_quantile(jnp.minimum(*share))
        return location + jnp.where(share[0] < share[1], -away, away)

    return Distribution(lambda _, scale: scale >= 0, tails, inverse)


def _from_hazard(hazard: Reals) -> Tails:
    return -jnp.expm1(-hazard), jnp.exp(-hazard)


def _hazard(share: Tails) -> Reals:
    return jnp.where(share[0] < 0.5, -jnp.log1p(-share[0]), -jnp.log(share[1]))


def _gamma_tails(x: Reals, shape: Reals, scale: Reals | float) -> Tails:
    at = jnp.clip(x / scale, 0, _gamma_reach(shape, 1.0))
    return special.gammainc(shape, at), special.gammaincc(shape, at)


def _gamma_reach(shape: Reals, scale: Reals | float) -> Reals:
    return scale * (shape + 40 * jnp.sqrt(shape) + 800)


def _gamma_sample(uniform: Uniform, shape: Reals, scale: Reals | float) -> Reals:
    """G. Marsaglia and W. W. Tsang, ACM Trans. Math. Softw. 26, 363 (2000)."""
    u = uniform((2 * _GAMMA_TRIES + 1,))
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    z = counts.upper_normal_quantile(u[:_GAMMA_TRIES])
    v = (1 + z / jnp.sqrt(9 * d)) ** 3
    kept = (v > 0) & (jnp.log(u[_GAMMA_TRIES:-1]) < z * z / 2 + d * (1 - v + jnp.log(v)))
    value = d
    for i in range(_GAMMA_TRIES):
        value = jnp.where(kept[i], d * v[i], value)
    return scale * value * jnp.where(shape < 1, u[-1] ** (1 / shape), 1)


def _of_counts(tails_of_whole: Callable[..., Tails], x: Reals, *args: Reals) -> Tails:
    below, above = tails_of_whole(jnp.clip(jnp.floor(x), 0, 2.0**53), *args)
    return jnp.where(x < 0, 0, below), jnp.where(x < 0, 1, above)


def _binomial_tails(k: Reals, n: Reals, p: Reals) -> Tails:
    rest = jnp.maximum(n - k, 1)
    below, above = special.betainc(rest, k + 1, 1 - p), special.betainc(k + 1, rest, p)
    return jnp.where(k < n, below, 1), jnp.where(k < n, above, 0)


def _is_probability(p: Reals) -> Bool[Array, ""]:
    return (p >= 0) & (p <= 1)


def _uniform_tails(x: Reals, low: Reals, high: Reals) -> Tails:
    below = jnp.where(x >= high, 1, jnp.where(x <= low, 0, (x - low) / (high - low)))
    return below, 1 - below


_NORMAL = _symmetric(lambda z: special.erfc(z / math.sqrt(2)) / 2, lambda q: -special.ndtri(q))

DISTRIBUTIONS = {
    "normal": _NORMAL,
    "laplace": _symmetric(lambda z: jnp.exp(-z) / 2, lambda q: -jnp.log(2 * q)),
    "cauchy": _symmetric(
        lambda z: jnp.arctan2(1, z) / math.pi,
        lambda q: jnp.cos(math.pi * q) / jnp.sin(math.pi * q),
    ),
    "lognormal": Distribution(
        _NORMAL.is_valid,
        lambda x, mean, sd: _NORMAL.tails(jnp.log(jnp.maximum(x, 0)), mean, sd),
        lambda share, mean, sd: jnp.exp(quantile("normal", share, mean, sd)),
    ),
    "uniform": Distribution(
        lambda low, high: low <= high,
        _uniform_tails,
        lambda share, low, high: low + share[0] * (high - low),
    ),
    "exponential": Distribution(
        lambda rate: rate >= 0,
        lambda x, rate: _from_hazard(rate * jnp.maximum(x, 0)),
        lambda share, rate: _hazard(share) / rate,
    ),
    "rayleigh": Distribution(
        lambda scale: scale >= 0,
        lambda x, scale: _from_hazard((jnp.maximum(x, 0) / scale) ** 2 / 2),
        lambda share, scale: scale * jnp.sqrt(2 * _hazard(share)),
    ),
    "gamma": Distribution(
        lambda shape, scale: (shape > 0) & (scale >= 0),
        _gamma_tails,
        None,
        _gamma_sample,
        _gamma_reach,
    ),
    "chisquare": Distribution(
        lambda degrees: degrees > 0,
        lambda x, degrees: _gamma_tails(x, degrees / 2, 2.0),
        None,
        lambda uniform, degrees: _gamma_sample(uniform, degrees / 2, 2.0),
        lambda degrees: _gamma_reach(degrees / 2, 2.0),
    ),
    "bernoulli": Distribution(
        _is_probability,
        lambda x, p: _of_counts(_binomial_tails, x, jnp.ones_like(p), p),
        lambda share, p: (share[1] < p).astype(p.dtype),
        is_discrete=True,
    ),
    "binomial": Distribution(
        lambda n, p: (n >= 0) & (abs(n - jnp.round(n)) <= 1e-9 * n) & _is_probability(p),
        partial(_of_counts, _binomial_tails),
        None,
        lambda uniform, n, p: counts.binomial(uniform(()), jnp.round(n), p),
        lambda n, p: jnp.round(n),
        is_discrete=True,
    ),
    "poisson": Distribution(
        lambda mean: mean >= 0,
        partial(_of_counts, lambda k, mean: _gamma_tails(mean, k + 1, 1.0)[::-1]),
        None,
        lambda uniform, mean: counts.poisson(uniform(()), mean),
        lambda mean: jnp.ceil(_gamma_reach(mean, 1.0)),
        is_discrete=True,
    ),
    "geometric": Distribution(
        lambda p: (p > 0) & (p <= 1),
        partial(_of_counts, lambda k, p: _from_hazard(-(k + 1) * jnp.log1p(-p))),
        lambda share, p: jnp.floor(_hazard(share) / -jnp.log1p(-p)),
        is_discrete=True,
    ),
}
