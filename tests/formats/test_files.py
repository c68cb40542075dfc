"""Files as people save them, and files that are no models."""

import codecs
import gzip
import io
import zipfile

import pytest

import jaxleap as jl
from jaxleap.formats.text import MAX_BYTES, read_text
from tests.formats.reading import drift
from tests.formats.writing import function, reaction, sbml, species

A = species("A", 10)
MODELS = {
    "sbml": sbml(A, reaction("A ->", "2 * A")).replace("<model", "<!-- 5 µM, é --><model"),
    "antimony": "# 5 µM, é\nA => ; 2 * A\nA = 10\n",
    "net": "# 5 µM, é\nbegin species\n 1 A 10\nend species\n"
    "begin reactions\n 1 1 0 2\nend reactions\n",
}
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16 declared": lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
    "utf-32": lambda text: text.encode("utf-32"),
    "utf-32 unmarked": lambda text: text.encode("utf-32-le"),
    "latin-1": lambda text: text.encode("latin-1"),
    "cp1252": lambda text: text.replace("é", "“é…”").encode("cp1252"),
    "cp1251": lambda text: text.replace("é", "скорость").encode("cp1251"),
    "cp932": lambda text: text.replace("µM, é", "反応速度").encode("cp932"),
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "old mac": lambda text: text.replace("\n", "\r"),
    "blank lines first": lambda text: "\n \n" + text,
    "tabs": lambda text: text.replace(" ", "\t"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "no last line end": lambda text: text.rstrip(),
}


def zipped(*names):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return packed.getvalue()


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", MODELS)
def test_any_encoding_and_name_give_the_same_model(load, form, saved):
    model = load(SAVED[saved](MODELS[form]), name="MODÈLE 1.TXT")
    assert (dict(model.initial), drift(model)) == ({"A": 10}, {"A": -20})


@pytest.mark.parametrize(
    "text",
    [
        *("µ", "A=>;A # µM", "# café\nA = 1", "1 Müller(é) 2"),
        "// 細胞\nA -> B; k * A\nA = 10; k = 1 // 細胞\n",
        pytest.param("// α→β\n" + "A -> B; k * A\n" * 300 + "k = 1 // α→β\n", id="long"),  # noqa: RUF001
    ],
)
def test_utf_8_is_read_as_it_is(tmp_path, text):
    (tmp_path / "short").write_bytes(text.encode())
    assert read_text(tmp_path / "short") == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1 without defining any species"),
        ("time,A\n0,10\n", "neither SBML nor.*line 1"),
        ("\n<svg></svg>", "not SBML.*<svg> at line 2"),
        ("\n<html><body>Not found<br></body></html>", "web page.*Raw link"),
        ("<!-- <sbml> --><!DOCTYPE html>\n<meta charset=utf-8>", "web page"),
        ('<?xml version="1.0"?><!-- c --><COPASI versionMajor="4"/>', "COPASI.*Export SBML"),
        ('<sbml level="3"><model id="m"><ListOfParameters/>', "BioNetGen's own XML.*generate_n"),
        ("<sedML/>", "SED-ML.*model file"),
        ('<model xmlns="http://www.cellml.org/cellml/1.0#"/>', "CellML"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        ('{"reactions": []}', "JSON"),
        (b"%PDF-1.7\n", "PDF"),
        (zipped("manifest.xml", "a.sedml", "cell.xml"), "COMBINE.*Unpack.*inside: 'cell.xml'.$"),
        (zipped("cell.xml")[:40], "zip archive"),
        (gzip.compress(b"cell.xml".ljust(257, b"\0") + b"ustar"), "archive. Unpack it"),
        ("\n".join(MODELS["sbml"].split("\n")[:7]), "broken at line 7"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "binary data at line 3"),
        (gzip.compress(b"A => ; A")[:-9], "damaged or cut short"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_file_that_is_no_model(load, content, message):
    with pytest.raises(jl.ModelError, match=f"model: .*{message}"):
        load(content)


def test_path_that_is_no_file(tmp_path):
    for path in (tmp_path / "absent.xml", tmp_path, "a\0b"):
        with pytest.raises(jl.ModelError, match="Can't open"):
            jl.load(path)
    with pytest.raises(jl.ModelError, match="path of a file"):
        jl.load(0)


def test_entities_are_refused(load, tmp_path):
    other = tmp_path / "other.txt"
    other.write_text("7")
    doctype = f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "{other.as_uri()}">]>\n<sbml'
    with pytest.raises(jl.ModelError, match="DOCTYPE at line 2"):
        load(sbml(A, reaction("A ->", "<cn>&e;</cn>")).replace("<sbml", doctype))


def test_huge_file_is_refused(tmp_path):
    path = tmp_path / "huge.xml"
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(jl.ModelError, match="limit of 100 MB"):
        jl.load(path)


def test_gzip_file_that_unpacks_to_too_much_is_refused(load):
    with pytest.raises(jl.ModelError, match="limit of 100 MB"):
        load(gzip.compress(bytes(10**6)) * 101)


@pytest.mark.parametrize(
    ("operator", "operands", "depth", "message"),
    [
        ("minus", 1, 100_000, "nested over 1,000 deep"),
        ("minus", 1, 900, "nested over 200 deep"),
        ("plus", 100_000, 1, "10,000 operands"),
        ("plus", 1_000, 100, "10,000 operands"),
    ],
)
def test_expression_past_the_limits_is_refused(load, operator, operands, depth, message):
    rest = "<ci>A</ci>" * (operands - 1)
    law = f"<apply><{operator}/>" * depth + "<ci>A</ci>" + f"{rest}</apply>" * depth
    with pytest.raises(jl.ModelError, match=message):
        load(sbml(A, reaction("A ->", law)))


def test_functions_that_multiply_out_are_refused(load):
    doubling = [function(f"f{i + 1}", f"lambda(x, f{i}(f{i}(x)))") for i in range(40)]
    first = function("f0", "lambda(x, x * x)")
    with pytest.raises(jl.ModelError, match="definitions are written out"):
        load(sbml(A, first, *doubling, reaction("A ->", "f40(A)")))


def test_net_formula_with_too_many_terms_is_refused_before_it_is_parsed(load, monkeypatch):
    monkeypatch.setattr("jaxleap.formats.bionetgen.formulas.parse", None)
    with pytest.raises(jl.ModelError, match=r"line 6.*1,000,000 terms"):
        load(MODELS["net"].replace("0 2", "0 2" + "+1" * 1_000_001))
