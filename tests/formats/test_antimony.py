import math

import pytest

import jaxleap as jl
from jaxleap.formats.worker import in_worker
from tests.formats.reading import is_mass_action, observed, propensities


def test_model_with_the_usual_shorthands(load):
    model = load("""
        # import of A, which is no statement
        J: $S -> A; k * S
        2 A -> B; k * A * (A - 1) / 2 - kr * B
        S = 3; A = 10; k = 2; kr = k / 4
        total := A + 2 * B
        at time > 5: A = 0
    """)
    assert dict(model.initial) == {"S": 3, "A": 10, "B": 0}
    assert (dict(model.params), observed(model, "total", B=1)) == ({"k": 2, "kr": 0.5}, 12)
    assert propensities(model, B=4) == {"S -> A + S": 6, "2 A -> B": 90, "B -> 2 A": 2}
    assert is_mass_action(model)
    assert [str(event) for event in model._network.events] == ["when t > 5: A = 0"]


def test_species_in_a_compartment_are_concentrations(load):
    model = load("compartment c = 4; species X in c = 25; X => ; X")
    assert (model.initial["X"], propensities(model)) == (100, {"X -> 0": 25})


def test_submodels_are_flattened(load):
    model = load("model cell()\n X => ; X; X = 5\nend\nmodel *pair()\n a: cell(); b: cell()\nend")
    assert list(model.initial.values()) == [5, 5]


def doubling(levels):
    models = [f"model m{i + 1}()\n a: m{i}(); b: m{i}()\nend" for i in range(levels)]
    return "\n".join(["model m0()\n X => ; X; X = 5\nend", *models])


def test_submodels_that_multiply_out_are_refused_before_translation(load):
    assert len(load(doubling(3)).species) == 8
    one_line = doubling(26).replace("model m", "module\tm").replace("\n", ";")
    chain = doubling(60).replace("; b:", "# b:")
    for text in (doubling(26), one_line, chain):
        with pytest.raises(jl.ModelError, match=r"submodels of 'm\d+'.*give a flat model"):
            load(text)


def test_long_file_reads_its_laws_as_a_short_one_does(load):
    lines = [f"=> X{i}; log(100)" for i in range(501)]
    assert list(propensities(load("\n".join(lines))).values()) == [math.log(100)] * 501


def test_too_many_reactions_for_the_library_are_refused(load):
    with pytest.raises(jl.ModelError, match="Over 10,000 reactions"):
        load("A = 1; A => ; A\n" * 10_001)


@pytest.mark.parametrize(
    "statement",
    [
        'import "{}"',
        'A = 1; import /* a */ "{}"',
        'A is "#"; import "{}"',
        'A.sboTerm = 62import "{}"',
        'A.sboTerm = 6.e1import\\\n"{}"',
    ],
)
def test_import_is_refused(load, tmp_path, statement):
    other = tmp_path / "other.ant"
    other.write_text("model other()\n Z => ; 1; Z = 3\nend")
    text = f"A => ; 1\n{statement.format(other)}\npart: other()"
    with pytest.raises(jl.ModelError, match="import at line 2"):
        load(text)
    # Even a spelling that the check above missed would not reach the library.
    with pytest.raises(jl.ModelError, match="can't be read as Antimony"):
        in_worker("jaxleap.formats.antimony.translate:from_text", text)


def test_names_that_hold_the_word_import_are_kept(load):
    model = load('reimport: => Importin; k_import; k_import = 2; Importin is "for import"')
    assert (model.reactions[0].name, dict(model.params)) == ("reimport", {"k_import": 2})
    assert model.species == ("Importin",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> B; k * A\nB -> C; k *", "line 2"),
        ("A => ; 1\nµ = 2", "character 'µ' at line 2"),
        ("model cut()\nA -> B; A\n", "line [23]"),
        ("A -> B; k * A; A = 1", "'k' has no initial value"),
        ("J: A -> B;\nA = 1", "reaction 'J'.*law is missing"),
        ("A => ; A; A = 1; x' = 1", "'x' has no initial value"),
        ("J: A => ; normal(1, 2); A = 1", r"draw normal\(1, 2\) in the propensity of 'J'"),
        ("J: A => ; A; A = 1; y := 2 * A; x := rateOf(y)", "'rateOf'.*assignmentRule"),
        (f"A => ; {'(' * 201}A{')' * 201}", "line 1 is nested over 200"),
        (f"A => ; {'A - ' * 9_900}A", "line 1.*2,000 operators"),
        ("A => ; " + ("A - " * 1_500 + "/*\n*/") * 9 + "A", "line 2.*2,000 operators"),
        (
            "".join(f"var x{i + 1} = x{i} * x{i}\n" for i in range(60)),
            "definitions are written out",
        ),
        (f"A => ; {'A - ' * 1_990}A", "XML is nested over"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(load, text, message):
    with pytest.raises(jl.ModelError, match=message):
        load(text)
