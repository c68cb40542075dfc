"""`log_likelihood`: a bootstrap particle filter."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxleap.ensemble.guards import without_derivatives
from jaxleap.ensemble.request import DEFAULT_MAX_STEPS, Request, reaction_names, read_request
from jaxleap.ensemble.simulate import DEFAULT_METHOD, simulate
from jaxleap.errors import ModelError
from jaxleap.inference.observations import (
    Density,
    Row,
    Values,
    inspect_density,
    log_weight,
    read_columns,
)
from jaxleap.methods.direct import Direct
from jaxleap.methods.protocol import Method
from jaxleap.model.array_values import as_dense
from jaxleap.model.arrays import gathered
from jaxleap.model.model import Model
from jaxleap.model.values import NumbersLike, as_mapping, as_numbers, is_traced
from jaxleap.results.state import State, without_memory

_NO_GRADIENT = (
    "log_likelihood can't be differentiated: its particles move and are resampled in jumps. Use a "
    "sampler that needs no gradient, such as particle MCMC, or fit means with jl.expectation."
)


class Likelihood(NamedTuple):
    """What `log_likelihood` returns.

    Attributes:
        value: The logarithm of an estimate of the likelihood that has no bias.
        ess: The effective sample size at each time: from 1 to `n`, or 0 if no particle could
            explain the data. Where it is small, `value` is noisy.
        failed: How many particles failed before each time.
    """

    value: Float[Array, ""]
    ess: Float[Array, " times"]
    failed: Int[Array, " times"]


def log_likelihood(
    density: Density,
    model: Model,
    ts: ArrayLike | Sequence[float],
    data: Mapping[str, NumbersLike],
    *,
    key: ArrayLike | None = None,
    n: int,
    params: Mapping[str, NumbersLike] | None = None,
    initial: Mapping[str, NumbersLike] | None = None,
    method: Method = DEFAULT_METHOD,
    max_steps: int = DEFAULT_MAX_STEPS,
    max_pending: int | None = None,
    dtype: DTypeLike = "float64",
) -> Likelihood:
    """The log-likelihood of noisy observations, by a bootstrap particle filter. It is a pure
    function, and works under `jit` and `vmap`. A particle that fails counts as impossible.

    It returns `value`, and at each time the effective sample size `ess` and the number of
    particles that `failed`.

    Args:
        density: A JAX function `f(observed, x, params)` for one particle at one time. `observed`
            is a row of `data`. `x` has the species, observables and tables, and under a reaction's
            name its firings since the previous time. It returns a log density for each column, in
            a dict, or one for the whole row. `params` has the model's parameters, so declare there
            any that only the density reads.
        ts: The times of the observations.
        data: Columns by name, such as a pandas DataFrame, with a row for each time. NaN is a gap.
        n: How many particles.
        max_steps: For each particle, between two times. The other arguments are `simulate`'s.

    Raises:
        ModelError: If the density is NaN or plus infinity for a particle. Under a JAX
            transformation, `value` is NaN instead.

    Example:
        ```python
        arrivals = jl.Model([jl.Reaction("0 -> X", "k", name="arrival")], {"X": 0}, {"k": 5})

        def half_are_seen(observed, x, params):
            return {"seen": jax.scipy.stats.binom.logpmf(observed["seen"], x["arrival"], 0.5)}

        data = {"seen": [3, np.nan, 1]}
        run = dict(key=0, n=1000, method=jl.Direct())
        found = jl.log_likelihood(half_are_seen, arrivals, [1, 2, 3], data, **run)
        assert abs(found.value - np.log(np.exp(-5) * 2.5**4 / 6)) < 0.2
        ```
    """
    if not callable(density) or n is None:
        raise ModelError("Call log_likelihood(density, model, ts, data, key=..., n=...).")
    options = {"method": method, "max_steps": max_steps, "max_pending": max_pending, "dtype": dtype}
    request = read_request(model, ts, key=key, n=n, params=params, initial=initial, **options)  # type: ignore[arg-type]
    constants = _constants(request)
    columns, read, behaviour = inspect_density(
        density, request, read_columns(data, request), constants
    )
    given = [_as_arrays(model, overrides) for overrides in (params, initial)]
    arguments: tuple[Any, ...] = (density, model, request.ts, columns, request.key, constants)
    arguments += (*given, request.size, read, options)
    if request.is_traced or is_traced(columns):
        return _filter(*without_derivatives(arguments, _NO_GRADIENT))[0]
    # The digests tell a function from itself after a global that it reads has changed.
    with jax.enable_x64(True):
        digests = behaviour, *(function.behaviour for function in request.functions)
        found, is_invalid = jax.device_get(_compiled(digests, *arguments))
    if is_invalid.any():
        row = is_invalid.argmax()
        raise ModelError(
            f"The density is NaN or +inf for a particle at row {row} (t = {request.ts[row]:g}). "
            "Check its parameters, and counts of 0. Return -inf for what is impossible."
        )
    return found


@eqx.filter_jit
def _compiled(
    digests: tuple[str, ...], *arguments: Any
) -> tuple[Likelihood, Bool[Array, " times"]]:
    return _filter(*arguments)


def _filter(
    density: Density,
    model: Model,
    ts: Float[Array, " times"],
    columns: Row,
    key: UInt32[Array, "2"],
    constants: Row,
    params: Row,
    initial: Row,
    n: int,
    read: tuple[str, ...],
    options: dict[str, Any],
) -> tuple[Likelihood, Bool[Array, " times"]]:
    """Also gives the rows at which the density was invalid."""
    run = dict(params=params, save=read, throw=False, **options)
    keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(key)), 2 * len(ts) + 1)
    arrays = model._written.arrays
    counted = {*arrays.grouped(reaction_names(model)), *reaction_names(model)}

    def weigh(observed: Row, x: Row, own: Row) -> Float[Array, ""]:
        counts = Values(jax.tree.map(lambda a: jnp.asarray(a, float), dict(x)), arrays)
        return log_weight(density, observed, counts, Values(constants, arrays, own))

    def assimilate(state: State, inputs: tuple[Array, Array, Row]) -> tuple[State, Likelihood]:
        (for_paths, for_resampling), times, observed = inputs
        sol = simulate(model, times, key=for_paths, start=state, **run)
        x = {
            name: sol[name][:, 1] - sol[name][:, 0] if name in counted else sol[name][:, 1]
            for name in read
        }
        own = {name: sol.state[name] for name in state._signature.parameters}
        weights = jax.vmap(partial(weigh, observed))(x, own)
        weights = jnp.where(sol.ok, without_derivatives(weights, _NO_GRADIENT), -jnp.inf)
        top = jnp.where((weights < jnp.inf).all(), weights.max(), jnp.nan)
        shares = jnp.where(top > -jnp.inf, jnp.exp(weights - top), 0)
        ess = shares.sum() ** 2 / jnp.maximum((shares**2).sum(), 1)
        survivors = _systematic(for_resampling, shares)
        found = Likelihood(top + jnp.log(shares.mean()), ess, (~sol.ok).sum())
        return jax.tree.map(lambda a: a[survivors], sol.state), found

    # No step is taken before the first state, so the smallest program will do for that.
    cheapest = run if model._network.delayed else run | {"method": Direct()}
    first = simulate(model, [model.t0], key=keys[0], n=n, initial=initial, **cheapest).state
    ts = jnp.asarray(ts, float)
    intervals = jnp.stack([jnp.append(jnp.asarray(model.t0, float), ts[:-1]), ts], axis=1)
    inputs = keys[1:].reshape(-1, 2), intervals, jax.tree.map(jnp.asarray, dict(columns))
    terms = jax.lax.scan(assimilate, without_memory(first), inputs)[1]
    return terms._replace(value=terms.value.sum()), jnp.isnan(terms.value)


def _systematic(key: Array, shares: Float[Array, " n"]) -> Int[Array, " n"]:
    """Systematic resampling. Equal shares keep every particle, and a share of 0 is never chosen."""
    n, running = len(shares), jnp.cumsum(shares)
    points = (jnp.arange(n) + jax.random.uniform(key, dtype=shares.dtype)) * (running[-1] / n)
    last = jnp.where(shares > 0, jnp.arange(n), 0).max()
    return jnp.minimum(jnp.searchsorted(running, points, side="right"), last)


def _as_arrays(model: Model, overrides: object) -> dict[str, Array]:
    """So that new values don't recompile."""
    arrays, found = model._written.arrays, {}
    for name, value in as_mapping(overrides, "An override").items():
        array = arrays.without_indices(name)
        value = as_dense(arrays, array, value) if array in arrays.dims else value
        found[name] = as_numbers(value, repr(name))
    return found


def _constants(request: Request) -> dict[str, Any]:
    network = request.model._written
    if swept := [name for name in network.parameters if request.values[name].shape]:
        raise ModelError(
            f"{swept[0]!r} differs between particles. Give one value, and use vmap for several; or "
            "make it a random draw in the model."
        )
    real = jnp.result_type(float)
    with jax.enable_x64(True):
        values = gathered(network.arrays, {n: request.values[n] for n in network.parameters})
        return {
            name: v.astype(real) if is_traced(v) else np.asarray(v) for name, v in values.items()
        }
