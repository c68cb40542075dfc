"""Delayed reactions: the default method beside Direct, warm, on one core."""

from functools import partial

import jaxleap as jl
from benchmarks import report
from benchmarks.isolation import Failure, measure
from benchmarks.report import duration, figures, print_table
from benchmarks.timing import timed_warm

PATHS = 64


def hes1(size, delay):
    """Barrio et al.'s oscillator, in a cell `size` times as large."""
    law = f"{size} / (1 + (P / {100 * size})^4.1)"
    reactions = [jl.Reaction("0 -> M", propensity=law, delay=delay), jl.Reaction("M -> M + P", 1)]
    reactions += [jl.Reaction("M -> 0", 0.029), jl.Reaction("P -> 0", 0.031)]
    return jl.Model(reactions, {"M": 3 * size, "P": 100 * size}), 240


def epidemic(size, delay):
    reactions = [jl.Reaction("S + I -> 2 I", 0.6 / size, delay=delay), jl.Reaction("I -> R", 0.2)]
    return jl.Model(reactions, {"S": size, "I": size // 1000}), 120


ROWS = {
    "Hes1": (hes1, 1, 19.7),
    "Hes1, 10,000 times as large": (hes1, 10_000, 19.7),
    "An epidemic of 200,000, latent for 5 days": (epidemic, 200_000, 5),
    "The same, latent for gamma(4, 1.25) days": (epidemic, 200_000, "gamma(4, 1.25)"),
}


def seconds(name, is_exact):
    """The time a path, and the mean of the last species."""
    build, size, delay = ROWS[name]
    model, end = build(size, delay)
    options = {"method": jl.Direct(), "max_pending": max(size // 4, 2**18 * (size > 1), 1024)}
    run = partial(jl.simulate, model, key=0, max_steps=10**9, **(options if is_exact else {}))
    run([end / 1e6 if is_exact else end], n=PATHS)
    n = PATHS * (16 if size == 1 else 1)
    timing, solution = timed_warm(partial(run, [end], n=n))
    return timing.wall / n, solution.xs[:, -1, -1].mean()


def main():
    options = report.parser(__doc__).parse_args()
    report.print_machine(options)
    rows = []
    for name in list(ROWS)[: 1 if options.quick else None]:
        exact, leaped = (measure(seconds, name, kind, limit=900) for kind in (True, False))
        report.note(f"{name}: {exact}, {leaped}")
        if failures := [found for found in (exact, leaped) if isinstance(found, Failure)]:
            rows.append([name, failures[0]])
            continue
        times = duration(exact[0]), duration(leaped[0]), figures(exact[0] / leaped[0])
        rows.append([name, *times, f"{leaped[1] / exact[1] - 1:+.2%}"])
    print_table("Time a path", ["Model", "Direct", "Default", "Ratio", "Gap in a mean"], rows)


if __name__ == "__main__":
    main()
