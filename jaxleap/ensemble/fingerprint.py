"""Digests of what determines a run, by which a checkpoint is matched to it.

They are part of the checkpoint format: a later release must give the same ones.
"""

import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxleap.ensemble.jobs import make_job
from jaxleap.ensemble.request import Request, describe
from jaxleap.methods.now import Now
from jaxleap.model.expression import Expr
from jaxleap.model.function import FunctionUse, behaviour_of
from jaxleap.model.syntax import render


def fingerprint(request: Request, bins: dict[str, Any]) -> dict[str, str]:
    """A digest for each thing that a user might have changed, under a name they would know."""
    model = request.model
    parts = {
        "model": [_structure(request), model._rates, *_functions(request)],
        "parameters or initial counts": [*sum(sorted(request.values.items()), ())],
        "times": [request.t0, request.ts],
        "key": [request.key],
        "n": [request.size, jax.process_index(), jax.process_count()],
        "method": [describe(request.method), request.dtype.name, *_own_method(request)],
        "max_steps": [request.max_steps],
        "saved names or bins": [repr(request.selection.names), *sum(bins.items(), ())],
    }
    return {name: _digest(items) for name, items in parts.items()}


def _digest(items: list[Any]) -> str:
    digest = hashlib.sha256()
    for item in items:
        data = item.encode() if isinstance(item, str) else np.asarray(item, "<f8").tobytes()
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()


def _structure(request: Request) -> str:
    def text(law: Any) -> Any:
        return (
            render(law) if isinstance(law, Expr) else "f" if isinstance(law, FunctionUse) else law
        )

    network = request.model._network
    channels = [(c.equation, text(c.rate), text(c.propensity)) for c in network.channels]
    observables = [(name, render(value)) for name, value in network.observables.items()]
    rules = [(str(r), r.fires_at_start, r.persistent, r.values_from_trigger) for r in network.rules]
    return repr((network.species, channels, observables, rules))


def _functions(request: Request) -> list[Any]:
    network = request.model._network
    shapes = [np.zeros(shape) for shape in (len(network.species), len(network.parameters), ())]
    return [behaviour_of(f.unpack(), *shapes) for f in request.model._functions]


def _own_method(request: Request) -> list[Any]:
    """The code of a method or a leap condition that the user wrote."""
    method = request.method
    if method._is_built_in() and not any(map(callable, jax.tree.leaves(method))):
        return [leaf for leaf in jax.tree.leaves(method) if eqx.is_array(leaf)]
    job = make_job(request, np.arange(1), 1, np)
    inputs = eqx.combine(job.shared, jax.tree.map(lambda a: a[0], job.each))

    def step(setting: Any, x: Any) -> Any:
        span, zero = setting.span, jax.numpy.int32(0)
        now = Now(x, setting.t0, span, span, setting.kinetics, setting.key, zero)
        return method.step(now, method.init(now))

    return [
        behaviour_of(step, inputs.setting, inputs.initial),
        *jax.tree.leaves(inputs.setting.method),
    ]
