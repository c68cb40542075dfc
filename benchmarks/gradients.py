"""Every estimator's gradients against closed forms: python benchmarks/gradients.py [n]

It exits with an error if the default's standard error is over 2% at n = 40,000, or if any
estimate is further from the truth than its noise allows.
"""

import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxleap as jl

FULL_SIZE = 40_000
MAX_ERROR = 0.02
LEAP_BIAS = 1e-3
DEFAULT, SCORE = "finite_difference", "likelihood_ratio"


class Case(NamedTuple):
    name: str
    model: jl.Model
    end: float
    mean: object  # Of X, as a function of the model's parameters, its start and the time.
    estimators: tuple[str, ...] = (DEFAULT, SCORE)


def immigration_death(birth: float, start: int = 0) -> jl.Model:
    return jl.Model([jl.Reaction("0 <-> X", ("b", "d"))], {"X": start}, {"b": birth, "d": 1.0})


def immigration_death_mean(p: dict, start: int, t: float) -> jax.Array:
    return p["b"] / p["d"] + (start - p["b"] / p["d"]) * jnp.exp(-p["d"] * t)


def gene_expression() -> jl.Model:
    reactions = [("0 <-> M", ("km", "dm")), ("M -> M + X", "kp"), ("X -> 0", "dp")]
    params = {"km": 10.0, "dm": 1.0, "kp": 5.0, "dp": 0.2}
    return jl.Model([jl.Reaction(*reaction) for reaction in reactions], {}, params)


def protein_mean(p: dict, start: int, t: float) -> jax.Array:
    dm, dp = p["dm"], p["dp"]
    lag = (dm * jnp.exp(-dp * t) - dp * jnp.exp(-dm * t)) / (dm - dp)
    return p["km"] * p["kp"] / (dm * dp) * (1 - lag)


CASES = [
    Case("mean 6, t = 10", immigration_death(6), 10, immigration_death_mean),
    # The likelihood ratio would take 4 million exact steps a trajectory, so it gets a shorter run.
    Case("mean 200,000, t = 10", immigration_death(2e5), 10, immigration_death_mean, (DEFAULT,)),
    Case("mean 200,000, t = 0.005", immigration_death(2e5, 200_000), 0.005, immigration_death_mean),
    Case("gene expression, t = 10", gene_expression(), 10, protein_mean),
]


def check(case: Case, estimator: str, n: int) -> bool:
    """Print a row for each parameter, and say whether all pass."""
    params, began = dict(case.model.params), time.process_time()
    found = jl.estimate(
        lambda sol: sol["X"][-1], case.model, [case.end],
        key=0, n=n, params=params, estimator=estimator,
    )  # fmt: skip
    seconds, passed = time.process_time() - began, True
    for name in params:
        truth = float(jax.grad(case.mean)(params, case.model.initial["X"], case.end)[name])
        value, error = float(found.gradient[name]), float(found.gradient_error[name])
        share = error / abs(truth)
        print(
            f"| {case.name} | {estimator} | {name} | {value:.6g} | {truth:.6g} | {share:.3%} "
            f"| {seconds:.0f} |",
            flush=True,
        )
        passed &= abs(value - truth) <= 5 * error + (estimator == DEFAULT) * LEAP_BIAS * abs(truth)
        passed &= estimator != DEFAULT or share * np.sqrt(n / FULL_SIZE) < MAX_ERROR
    return passed


def main(n: int = FULL_SIZE) -> None:
    print("| Model | Estimator | Parameter | Value | Truth | Relative SE | CPU s, all parameters |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    with jax.enable_x64(True):
        passed = [check(case, estimator, n) for case in CASES for estimator in case.estimators]
    if not all(passed):
        sys.exit("A gradient is too noisy, or too far from the truth.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
