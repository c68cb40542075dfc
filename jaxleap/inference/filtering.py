"""`log_likelihood`: a bootstrap particle filter."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxleap.backends.choice import Backend
from jaxleap.ensemble.guards import raise_on_failure, without_derivatives
from jaxleap.ensemble.request import DEFAULT_MAX_STEPS, Request, reaction_names, read_request
from jaxleap.ensemble.simulate import DEFAULT_METHOD, simulate
from jaxleap.errors import ModelError
from jaxleap.inference.data import read_data
from jaxleap.inference.memory import check_memory
from jaxleap.inference.observations import Density, Row, Values, inspect_density, log_weight
from jaxleap.methods.direct import Direct
from jaxleap.methods.protocol import Method
from jaxleap.model.array_values import as_dense
from jaxleap.model.arrays import gathered
from jaxleap.model.dynamics.deferred import deferred_of
from jaxleap.model.model import Model
from jaxleap.model.values import NumbersLike, as_mapping, as_numbers, is_traced
from jaxleap.results.state import State, without_memory
from jaxleap.trajectory.status import Status

_NO_GRADIENT = (
    "log_likelihood can't be differentiated: its particles move and are resampled in jumps. Use a "
    "sampler that needs no gradient, such as particle MCMC, or fit means with jl.expectation."
)
_FAILURE_HINT = "The likelihood is unknown without that particle. Pass throw=False to get NaN."
_COPIES = 4  # Of the particles' states, while they advance and are resampled.


class Likelihood(NamedTuple):
    """What `log_likelihood` returns.

    Attributes:
        value: The logarithm of an estimate of the likelihood that has no bias.
        ess: The effective sample size at each time: from 1 to `n`, or 0 if no particle could
            explain the data. Where it is small, `value` is noisy.
        failed: How many particles failed before each time. Any that do make `value` NaN.
    """

    value: Float[Array, ""]
    ess: Float[Array, " times"]
    failed: Int[Array, " times"]


class _Filtered(NamedTuple):
    likelihood: Likelihood
    status: Int[Array, " times"]  # Not 0 at a row where the failure of a particle matters.
    is_invalid: Bool[Array, " times"]  # Whether the density was NaN or plus infinity.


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
    throw: bool = True,
    backend: Backend = None,
) -> Likelihood:
    """The log-likelihood of noisy observations, by a bootstrap particle filter. It is a pure
    function, and works under `jit` and `vmap`.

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
            Labels are matched to `ts` and to the model's indices.
        n: How many particles.
        max_steps: For each particle, between two times.
        throw: If false, a particle that fails makes `value` NaN instead of raising. The other
            arguments are `simulate`'s.

    Raises:
        ModelError: If the density is NaN or plus infinity for a particle. Under a JAX
            transformation, `value` is NaN instead.
        SimulationError: If a particle fails, as by running out of steps, and `throw` is set.
            Under a JAX transformation the cause and remedy come as a runtime error of JAX's.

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
    options["backend"] = backend
    request = read_request(model, ts, key=key, n=n, params=params, initial=initial, **options)  # type: ignore[arg-type]
    _check_memory(request)
    constants, table = _constants(request), read_data(data, ts, model._written.arrays.labels)
    columns, read, behaviour = inspect_density(density, request, table, constants)
    given = [_as_arrays(model, overrides) for overrides in (params, initial)]
    arguments: tuple[Any, ...] = (density, model, request.ts, columns, request.key, constants)
    arguments += (*given, request.size, read)
    if request.is_traced or is_traced(columns):
        arguments += (options,)
        found, status, _ = _filter(*without_derivatives(arguments, _NO_GRADIENT))
        return raise_on_failure(found, status, "A particle", _FAILURE_HINT) if throw else found
    # The digests tell a function from itself after a global that it reads has changed.
    with jax.enable_x64(True):
        digests = behaviour, *(function.behaviour for function in request.functions)
        found, status, is_invalid = _with_room(
            request, partial(_compiled, digests, *arguments), options
        )
    if is_invalid.any():
        row = is_invalid.argmax()
        raise ModelError(
            f"The density is NaN or +inf for a particle at row {row} (t = {request.ts[row]:g}). "
            "Check its parameters, and counts of 0. Return -inf for what is impossible."
        )
    row = (status > 0).argmax()
    subject = f"On the way to row {row} (t = {request.ts[row]:g}), a particle"
    return raise_on_failure(found, status[row], subject, _FAILURE_HINT) if throw else found


def _with_room(
    request: Request, run: Callable[[dict[str, Any]], _Filtered], options: dict[str, Any]
) -> _Filtered:
    """The filter runs again with longer queues while they fill up, unless their size was given."""
    found = jax.device_get(run(options))
    while Status.QUEUE_FULL in found.status and (roomier := request.with_more_room()):
        _check_memory(request := roomier)
        found = jax.device_get(run(options | {"max_pending": request.limits.max_pending}))
    return found


def _check_memory(request: Request) -> None:
    # Leaped firings and events have a sixteenth of the room, with several numbers in each slot.
    table = deferred_of(request.model._network)
    has_heap = (table.is_delayed & (request.method.exact | ~table.is_fixed)).any()
    queued = request.limits.max_pending // (1 if has_heap else 8) if request.has_queues else 0
    check_memory(request, _COPIES * (len(request.model.species) + queued))


@eqx.filter_jit
def _compiled(digests: tuple[str, ...], *arguments: Any) -> _Filtered:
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
) -> _Filtered:
    run = dict(params=params, save=read, throw=False, **options)
    keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(key)), 2 * len(ts) + 1)
    arrays = model._written.arrays
    counted = {*arrays.grouped(reaction_names(model)), *reaction_names(model)}

    def weigh(observed: Row, x: Row, own: Row) -> Float[Array, ""]:
        counts = Values(jax.tree.map(lambda a: jnp.asarray(a, float), dict(x)), arrays)
        return log_weight(density, observed, counts, Values(constants, arrays, own))

    def assimilate(state: State, inputs: tuple[Array, Array, Row]) -> tuple[State, _Filtered]:
        (for_paths, for_resampling), times, observed = inputs
        sol = simulate(model, times, key=for_paths, start=state, **run)
        x = {
            name: sol[name][:, 1] - sol[name][:, 0] if name in counted else sol[name][:, 1]
            for name in read
        }
        own = {name: sol.state[name] for name in state._signature.parameters}
        weights = jax.vmap(partial(weigh, observed))(x, own)
        # A failed particle is dropped so that the others go on, but the value is then NaN.
        weights = jnp.where(sol.ok, without_derivatives(weights, _NO_GRADIENT), -jnp.inf)
        top = jnp.where((weights < jnp.inf).all(), weights.max(), jnp.nan)
        shares = jnp.where(top > -jnp.inf, jnp.exp(weights - top), 0)
        ess = shares.sum() ** 2 / jnp.maximum((shares**2).sum(), 1)
        survivors = _systematic(for_resampling, shares)
        found = Likelihood(top + jnp.log(shares.mean()), ess, (~sol.ok).sum())
        return jax.tree.map(lambda a: a[survivors], sol.state), _Filtered(
            found, sol.status.max(), jnp.isnan(top)
        )

    # No step is taken before the first state, so the smallest program will do for that.
    cheapest = run if model._network.delayed else run | {"method": Direct()}
    first = simulate(model, [model.t0], key=keys[0], n=n, initial=initial, **cheapest).state
    ts = jnp.asarray(ts, float)
    intervals = jnp.stack([jnp.append(jnp.asarray(model.t0, float), ts[:-1]), ts], axis=1)
    inputs = keys[1:].reshape(-1, 2), intervals, jax.tree.map(jnp.asarray, dict(columns))
    return _in_total(jax.lax.scan(assimilate, without_memory(first), inputs)[1])


def _in_total(rows: _Filtered) -> _Filtered:
    """After a row that no particle explains, the likelihood is zero whatever the particles do."""
    terms, status, is_invalid = rows
    is_impossible = (terms.value == -jnp.inf) & (status == 0)
    matters = jnp.cumsum(is_impossible) == 0
    status, failed = jnp.where(matters, status, 0), jnp.where(matters, terms.failed, 0)
    value = jnp.where(status.any(), jnp.nan, terms.value.sum())
    return _Filtered(Likelihood(value, terms.ess, failed), status, is_invalid)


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
