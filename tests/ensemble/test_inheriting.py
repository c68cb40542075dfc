"""What a continued run makes of overrides, of a changed model, and of new events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxleap as jl
from tests.support.statistics import assert_follows

RUN, N = {"key": 0, "method": jl.Direct()}, 2000
PARAMS = {
    "km": 10,
    "mu": 0,
    "other": 1,
    "z": "lognormal(mu, 0.3)",
    "k": "km * z",
    "inline": "km * uniform(1, 2)",
    "twice": "2 * other",
    "per_first": "km / M + t",
    "dose": "km",
    "after_dose": "dose * other",
    "luck": "uniform(0, 1)",
}
CELLS = jl.Model(
    [jl.Reaction("0 -> M", "k"), jl.Reaction("M -> 0", 1)],
    {"M": 5},
    PARAMS,
    observables={f"{name}_now": name for name in PARAMS},
    events=[jl.Event("t >= 1 and luck < 0.5", {"dose": 10})],  # The value that it has already.
)


def go(earlier, model=CELLS, **params):
    start = None if earlier is None else earlier.state
    end = 10 if start is None else np.max(start.t) + 10
    return jl.simulate(model, [end], n=N, start=start, params=params, **RUN)


def now(sol, name):
    return sol[f"{name}_now"][..., -1]


def assert_now(sol, **expected):
    for name, value in expected.items():
        np.testing.assert_allclose(now(sol, name), value, rtol=1e-6, err_msg=name)


@pytest.mark.newest
def test_a_new_override_reaches_what_is_derived_and_each_cell_keeps_its_draws():
    first = go(None)
    second = go(first, km=50)
    z, was_dosed = now(first, "z"), now(first, "luck") < 0.5
    expected = {"z": z, "k": 50 * z, "inline": 5 * now(first, "inline"), "per_first": 10}
    assert_now(second, **expected, dose=np.where(was_dosed, 10, 50))
    assert abs(second["M"].mean() - 52.3) < 5 * second["M"].std() / N**0.5
    third = go(second, mu=1, other=3)
    assert_now(third, z=np.e * z, k=50 * np.e * z, after_dose=150, dose=now(second, "dose"))


def test_overrides_hold_until_the_call_or_the_model_changes_them():
    swept = np.linspace(1, 2, N)
    second = go(go(go(None, km=swept, other=4, z=2)))
    assert_now(second, km=swept, other=4, twice=8, z=2, k=2 * swept)
    assert_now(go(go(second, other=5)), km=swept, twice=10)
    assert_now(go(go(go(second, twice=1), other=9)), twice=1)
    changed = go(second, CELLS.replace(params={"km": 20}))
    assert_now(changed, km=20, other=4, k=40)
    assert_now(go(changed), km=10, other=4, k=20)


def test_overrides_follow_their_rows():
    order = np.arange(N)[::-1]
    first = go(None, km=np.arange(N) / N)
    start = jax.tree.map(lambda a: a[order], first.state)
    second = jl.simulate(CELLS, [11], start=start, params={"mu": 1}, **RUN)
    assert_now(second, km=order / N, k=np.e * now(first, "k")[order])


def test_a_changed_model_keeps_the_old_draws_and_makes_new_ones_afresh():
    first = go(None)
    changes = {"k": "km * z * w", "w": "uniform(1, 2)"}
    model = CELLS.replace(params=changes, observables={"w_now": "w"}, events=[])
    second = go(first, model)
    w, z = now(second, "w"), now(first, "z")
    assert_follows(np.floor(10 * w), stats.randint(10, 20))
    assert abs(np.corrcoef(w, now(first, "inline"))[0, 1]) < 5 / N**0.5
    assert_now(second, z=z, k=10 * z * w, inline=now(first, "inline"))
    dose = np.where(now(first, "luck") < 0.5, 10, 1)  # Its event is gone, but not its effect.
    assert_now(go(second, model, km=1), k=z * w, w=w, dose=dose)


@pytest.mark.slow
@pytest.mark.newest
def test_under_a_32_bit_scan_that_overrides_other_names_than_the_first_run():
    first = go(None, other=0.1, dose=0.3)

    def advance(model, state, inputs):
        t, km = inputs
        sol = jl.simulate(model, t[None], start=state, params={"km": km}, **RUN)
        return sol.state, sol

    inputs = jnp.array([11.0, 12]), jnp.array([20.0, 30])
    scan = jax.jit(lambda m, state: jax.lax.scan(lambda *a: advance(m, *a), state, inputs))
    last, both = scan(CELLS, first.state)
    dose = now(first, "dose")
    assert_now(both, twice=0.2, k=np.outer([20, 30], now(first, "z")), dose=[dose, dose])
    assert_now(jl.simulate(CELLS, [13], start=last, **RUN), km=30, other=0.1, dose=dose)


OLD = [
    jl.Event("t >= 1", {"A": "A + 1"}),
    jl.Event("t >= 9", {"B": "B + 1"}, delay=2, values_from_trigger=False),
]
NEW = [jl.Event("t >= 10", {"C": "C + 1"}), jl.Event("A == 1", {"D": 7}, delay=1)]


@pytest.mark.parametrize(
    ("before", "after", "at_the_cut", "later"),
    [
        ([], NEW[:1], [0, 0, 1, 0], [0, 0, 1, 0]),
        (OLD, [NEW[0], OLD[1], NEW[1], OLD[0], OLD[0]], [2, 0, 1, 0], [2, 1, 1, 7]),
    ],
)
def test_a_new_event_fires_at_the_cut_and_an_old_one_does_not(before, after, at_the_cut, later):
    reactions = [jl.Reaction("0 -> A + B + C + D", 0)]
    model = jl.Model(reactions, dict.fromkeys("ABCD", 0), events=before)
    first = jl.simulate(model, [10], n=2, **RUN)
    second = jl.simulate(model.replace(events=after), [10, 20], start=first.state, **RUN)
    assert second.xs.tolist() == [[at_the_cut, later]] * 2
    third = jl.simulate(model.replace(events=after), [30], start=second.state, **RUN)
    assert third.xs.tolist() == [[later]] * 2
