import inspect
import re
import shutil
import textwrap

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxleap as jl
from tests.support.data import ROOT

PAGES = [ROOT / name for name in ("README.md", "CHANGELOG.md", "examples/README.md")]
PAGES += sorted(ROOT.glob("docs/*.md"))


def python_blocks(text):
    blocks = re.findall(r"^ *```python\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE)
    return list(map(textwrap.dedent, blocks))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs blocks of code in turn, as a reader would in a clone."""

    def run(blocks, label, **namespace):
        for block in blocks:
            exec(compile(block, label, "exec"), namespace)

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield run
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if python_blocks(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(run, page):
    run(python_blocks(page.read_text("utf-8")), page.name, __name__="__main__")


@pytest.mark.parametrize("name", jl.__all__)
def test_a_public_name_has_an_example_that_runs(run, name):
    _, _, example = inspect.cleandoc(getattr(jl, name).__doc__).partition("\nExample:\n")
    assert python_blocks(example), "Add an Example: section with a ```python block."
    run(python_blocks(example), name, __name__="__main__", jax=jax, jnp=jax.numpy, np=np, jl=jl)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    entries = re.findall(r"^### (\w+)\n\n.+\.\n\n::: jaxleap\.\1$", text, re.MULTILINE)
    assert sorted(entries) == sorted(jl.__all__)
    assert text.count("\n:::") == len(entries)
