"""How our time and memory scale, as ratios within one run.

    python -m benchmarks.scaling [--data FOLDER] [--only cores memory]

With BIOMD0000000035.xml under FOLDER, it includes the Vilar oscillator.
"""

import resource
import sys
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxleap as jl
from benchmarks import report
from benchmarks.isolation import Failure, collect, measure
from benchmarks.report import duration, figures, print_table, verdict
from benchmarks.timing import in_turns, timed
from benchmarks.workloads import BUILT_IN, compile_for, steps, workload
from jaxleap.ensemble.inputs import make_ensemble
from jaxleap.ensemble.request import read_request
from tests.support import models

DIMER, EPIDEMIC = BUILT_IN["dimer"], BUILT_IN["epidemic"]
LIMIT = 900  # Seconds.


class Sizes(NamedTuple):
    quick: bool
    budget: float  # Seconds, for the repeats of one comparison.

    def n(self, full):
        return max(full // 256, 20) if self.quick else full


def line(what, measured, ratio=None, *, most=None, least=None):
    cells = [what, measured, "" if ratio is None else figures(ratio)]
    if most is not None:
        return [*cells, f"at most {most}", verdict(ratio <= most)]
    if least is not None:
        return [*cells, f"at least {least}", verdict(ratio >= least)]
    return cells


def over(top, bottom):
    return f"{duration(top)} over {duration(bottom)}", top / bottom


def warm_call(work, points=2, **options):
    ts = np.linspace(0, work.t_end, points)
    compile_for(work.model, ts, **options)
    return partial(jl.simulate, work.model, ts, key=0, **options)


def dimer_seconds(sizes):
    return in_turns([warm_call(DIMER, n=sizes.n(32768))], sizes.budget)[0]


def ensemble_size(sizes):
    counts = [sizes.n(n) for n in (4096, 16384, 65536)]
    seconds = np.divide(in_turns([warm_call(DIMER, n=n) for n in counts], sizes.budget), counts)
    for n, each in zip(counts[1:], seconds[1:], strict=True):
        yield line(
            f"Time a path at n = {n:,} over n = {counts[0]:,}: dimer", *over(each, seconds[0])
        )


def exact_runs(sizes, name, work, n, with_default):
    """The cost of many save times, and of the default where it can't leap."""
    n = sizes.n(n)
    output = np.ones((n, 1000, len(work.model.species)), np.int64)
    calls = [warm_call(work, points, n=n, method=jl.Direct()) for points in (10, 1000)]
    calls += [output.copy] + ([warm_call(work, 10, n=n)] if with_default else [])
    few, many, writing, *default = in_turns(calls, sizes.budget)
    what = f"1,000 save times over 10: {name}, Direct, n = {n:,}"
    yield line(what, *over(many, few))
    less = f"The same, less {duration(writing)} to copy {output.nbytes / 1e6:.0f} MB of output"
    yield line(less, *over(many - writing, few), most=1.5)
    for seconds in default:
        yield line(f"Default over Direct: {name}", *over(seconds, few), most=1.3)


def uneven(sizes, method, level):
    """Immigration and death about `level` molecules, a hundred times faster on some paths."""
    n, model = sizes.n(8192), models.immigration_death(level, 1.0, level)
    speeds = np.ones(n), np.where(np.arange(n) % 20 == 19, 100.0, 1.0)
    calls = [
        partial(
            jl.simulate, model, [10], key=0, n=n, method=method, params={"b": level * s, "d": s}
        )
        for s in speeds
    ]
    even_steps, uneven_steps = (steps(call()) for call in calls)
    even_seconds, seconds = in_turns(calls, sizes.budget)
    useful = even_seconds * uneven_steps.sum() / even_steps.sum()
    longer = uneven_steps[speeds[1] > 1].mean() / even_steps.mean()
    what = f"One path in 20 is {longer:.0f} times longer, over its useful work"
    yield line(f"{what}: {type(method).__name__}", *over(seconds, useful), most=2)


def callers_vmap(sizes):
    n, ts = sizes.n(4096), np.linspace(0, DIMER.t_end, 2)
    mapped = jax.jit(jax.vmap(lambda key: jl.simulate(DIMER.model, ts, key=key).xs))
    call = partial(mapped, jax.random.split(jax.random.key(0), n))
    timed(call)
    seconds = in_turns([call, warm_call(DIMER, n=n)], sizes.budget)
    yield line(f"jit(vmap) over keys, over n = {n:,}: dimer", *over(*seconds))


def particle_filter(model, n, times):
    """A filter's propagation alone: one call an interval, each from where the last one ended."""

    def advance(counts, interval):
        key, start, end = interval
        initial = dict(zip(model.species, counts.T, strict=True))
        solution = jl.simulate(model, end[None], key=key, n=n, t0=start, initial=initial)
        return solution.xs[:, 0], None

    def run(key):
        counts = jnp.tile(jnp.array(list(model.initial.values())), (n, 1))
        intervals = jax.random.split(key, len(times) - 1), times[:-1], times[1:]
        return jax.lax.scan(advance, counts, intervals)[0]

    return partial(jax.jit(run), jax.random.key(0))


def short_calls(sizes):
    n, calls = sizes.n(1024), 100
    scanned = particle_filter(EPIDEMIC.model, n, np.linspace(0, EPIDEMIC.t_end, calls + 1))
    timed(scanned)
    pieces, whole = in_turns([scanned, warm_call(EPIDEMIC, calls + 1, n=n)], sizes.budget)
    yield line(
        f"{calls} short calls in a scan, over one long call: epidemic, n = {n:,}",
        *over(pieces, whole),
    )
    yield line("Each of those short calls", duration(pieces / calls))
    first_interval = EPIDEMIC._replace(t_end=EPIDEMIC.t_end / calls)
    for size in (n, None):
        (seconds,) = in_turns([warm_call(first_interval, n=size)], sizes.budget)
        yield line(f"A plain call on the first interval, n = {size}", duration(seconds))


def first_call(sizes, method):
    n = sizes.n(10_000)
    call = partial(jl.simulate, DIMER.model, [DIMER.t_end], key=0, n=n, method=method)
    first, second = (timed(partial(call, params={"c1": c1}))[0].wall for c1 in (1.0, 1.1))
    what = f"First call: dimer, {type(method).__name__}(eps={method.eps}), n = {n:,}"
    yield [what, duration(first), "", "under 12 s", verdict(first < 12)]
    yield line("The next call, with new parameters", duration(second))


def host_work(sizes):
    """What `summarize` does on the host for each path."""
    n = sizes.n(2**22)
    request = read_request(DIMER.model, np.linspace(0, 1, 11), key=0, n=n, method=jl.AutoLeap())
    prepare = lambda: make_ensemble(request, range(n), np)  # noqa: E731
    (seconds,) = in_turns([prepare], sizes.budget / 4)
    yield [
        "The host's work a path in summarize, for a GPU",
        duration(seconds / n),
        "",
        "at most 100 ns",
        verdict(seconds / n <= 1e-7),
    ]


def peak_bytes(n):
    model = models.immigration_death(birth=2.0, start=0)
    jl.summarize(model, np.linspace(0, 1, 11), key=0, n=n, method=jl.Direct(), bins=10)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def on_one_core(function, *args):
    lines, failure = collect(function, *args, limit=LIMIT)
    return lines + ([[function.__name__, failure]] if failure else [])


def first_failure(*results):
    return next((result for result in results if isinstance(result, Failure)), None)


def cores_lines(sizes, data):
    """A process can't change its cores cleanly, so processes take turns, to even out drift."""
    what, turns = "Speed on two cores over one: dimer", (1, 2) * (1 if sizes.quick else 3)
    seconds = [measure(dimer_seconds, sizes, limit=LIMIT, cores=cores) for cores in turns]
    if failure := first_failure(*seconds):
        return [[what, failure]]
    return [line(what, *over(np.median(seconds[::2]), np.median(seconds[1::2])), least=1.8)]


def memory_lines(sizes, data):
    n = sizes.n(10**6)
    what = f"Peak host memory of summarize at n = {10 * n:,} over n = {n:,}, on every core"
    small, large = (measure(peak_bytes, size, limit=LIMIT, cores=None) for size in (n, 10 * n))
    if failure := first_failure(small, large):
        return [[what, failure]]
    return [line(what, f"{large / 1e6:.0f} MB over {small / 1e6:.0f} MB", large / small, most=1.2)]


def exact_lines(sizes, data):
    vilar = workload("vilar", data)
    lines = on_one_core(exact_runs, sizes, "epidemic", EPIDEMIC, 8192, True)
    if isinstance(vilar, Failure):
        lines.append(["Default over Direct: Vilar", vilar])
        return lines + on_one_core(exact_runs, sizes, "dimer", DIMER, 256, False)
    return lines + on_one_core(exact_runs, sizes, "Vilar", vilar, 256, True)


def each_on_one_core(function, cases=((),)):
    return lambda sizes, data: [
        row for case in cases for row in on_one_core(function, sizes, *case)
    ]


GROUPS = {
    "cores": cores_lines,
    "n": each_on_one_core(ensemble_size),
    "exact": exact_lines,
    "uneven": each_on_one_core(uneven, [(jl.Direct(), 100), (jl.AutoLeap(), 10_000)]),
    "vmap": each_on_one_core(callers_vmap),
    "short": each_on_one_core(short_calls),
    "memory": memory_lines,
    "host": each_on_one_core(host_work),
    "first": each_on_one_core(first_call, [(jl.PostLeap(eps=0.1),), (jl.AutoLeap(),)]),
}


def main():
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    options = parser.parse_args()
    sizes = Sizes(options.quick, 0.2 if options.quick else 8.0)
    report.print_machine(options)
    lines = [row for name in options.only for row in GROUPS[name](sizes, options.data)]
    caption = "Warm, on one core and with the default method, unless a row says otherwise."
    print_table("Scaling", ["What", "Measured", "Ratio", "Target", "Met"], lines, caption)


if __name__ == "__main__":
    # Under its own name, the module's classes are the ones that child processes know.
    from benchmarks import scaling

    scaling.main()
