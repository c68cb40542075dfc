"""An amount that no reaction changes is not rounded."""

import pytest
from scipy import stats

import jaxleap as jl
from tests.support.statistics import assert_follows

BINDING = "bound => free; 2 * bound; free = 1; k = 1\n"
LIGAND = BINDING + "$L + free => bound; k * L * free\n"


def rate_of_binding(model):
    state = [*model.initial.values(), *(model.params[name] for name in model.odes)]
    return model.drift(0, state)[model.species.index("bound")]


def test_receptor_binds_a_ligand_at_a_fixed_concentration(load):
    model = load(LIGAND + "L = 0.6", strict=True)
    sol = jl.simulate(model, [10], key=0, n=4000, method=jl.Direct())
    assert (sol["L"] == 0.6).all()
    assert_follows(sol["bound"][:, 0], stats.bernoulli(0.6 / 2.6))


@pytest.mark.parametrize("scale", [None, 1, 7])
@pytest.mark.parametrize(
    "text",
    [
        LIGAND + "L = 0.6",
        LIGAND + "L = 1e-9; k = 6e8",
        LIGAND + "L = 6e20; k = 1e-21",
        BINDING + "E + free => E + bound; E * free; E = 0.6",
        BINDING + "free => bound; M * free; species M = 0.6",
    ],
)
def test_rate_is_the_file_s_at_any_scale(load, text, scale):
    model = load(text, scale=scale, strict=True)
    assert set(model.species) == {"free", "bound"}
    assert rate_of_binding(model) == pytest.approx(0.6 * (scale or 1), rel=1e-12)


def test_fixed_species_of_a_net_file(load):
    species = "begin species\n1 $L() 0.6\n2 bound 0\nend species\n"
    model = load(species + "begin reactions\n1 1,1 2 5\nend reactions")
    assert rate_of_binding(model) == pytest.approx(5 * 0.6**2)


@pytest.mark.parametrize(
    "value", ["0.6", "L / 2", "time", "p; p = 1; at time > 0.5: p = 0.6", "M; species M = 0.6"]
)
def test_what_an_event_assigns_is_not_rounded(load, value):
    model = load(LIGAND + f"L = 1; at time > 1: L = {value}", strict=True)
    assert "L" in model.params and "round" not in str(model.events)


@pytest.mark.parametrize(
    ("more", "scale", "count"),
    [
        ("L = 3", None, 3),
        ("L = 3; at time > 1: L = both; both := free + bound", None, 3),
        ("L = 3; at time > 1: L = p, p = p + 1; p = 1", None, 3),
        ("L = 0.6", 10, 6),
        ("L = 3; at time > 1: L = L + free", None, 3),
    ],
)
def test_whole_amount_stays_a_count(load, more, scale, count):
    assert load(LIGAND + more, scale=scale).initial["L"] == count


def test_amount_of_many_molecules_stays_a_count(load):
    assert load(LIGAND + "L = 1", scale=12_374.8).initial["L"] == 12_375


def test_an_override_is_never_rounded_far(load):
    model = load(LIGAND + "L = first; first = 3; at time > 1: L = later; later = 2", scale=1)
    run = {"ts": [0, 2], "key": 0, "method": jl.Direct()}
    near = jl.simulate(model, params={"first": 1000.3, "later": 499.8}, **run)
    assert near["L"].tolist() == [1000, 500]
    with pytest.raises(jl.ModelError, match=r"'L' is 0\.6.*write it there"):
        jl.simulate(model, params={"first": 0.6}, **run)
    with pytest.raises(jl.SimulationError):
        jl.simulate(model, params={"later": 0.6}, **run)
