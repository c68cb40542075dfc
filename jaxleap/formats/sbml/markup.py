"""Leave out the parts of an SBML file that don't bear on its mathematics.

Tools often write them wrongly, and in a curated model they are most of the text.
"""

import re

from jaxleap.errors import ModelError

# How Level 2 tools annotate a function that stands in for a random draw or a derivative.
DERIVATIVE = "wikipedia.org/wiki/Derivative"
_DISTRIBUTION = "sbml.org/annotations/distribution"
_DEFINITION = re.compile(r"""<(?:[\w.-]+:)?distribution\b[^<>]*?definition\s*=\s*["']([^"'<&]*)""")
_MARK = re.compile(r"stands for ([^<]*)")

# Annotations in which a simulator keeps a part of the dynamics that the SBML itself lacks. Each
# pattern's group is the name to report.
_DYNAMICS = {
    # Bioscrape's <DelayType>, or any other tool's element or attribute of such a name.
    r"(?i)<([\w:]*delay\w*)\b[^<>]*>(?!\s*(?:type=none\b|[0.]*\s*</))": "a delay",
    r"""(?i)\s([\w:]*delay\w*)\s*=\s*["'](?!(?:[0.]*|false|none)["'])""": "a delay",
    r"<(BioscrapeRule)>[^<]*frequency=(?!repeat)": "the times at which a rule applies",
    # iBioSim's.
    r"<(array:array|vector:vector|matrix:matrix)\b": "the size of an array",
    r"(ibiosim:(?:grid|type))=.(?:\(|grid|\w+ Division|Death|Move)": "a population of cells",
    r"<(MesoRD:diffusion)\b": "diffusion in space",
}

_IGNORED = (
    "notes|annotation|listOfConstraints|listOfLayouts|listOfGroups|listOfRenderInformation"
    "|listOfGlobalRenderInformation"
)
_TAG = re.compile(
    r"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:\]\]>|\Z)"
    rf"|(?P<closes>/)?(?P<name>(?:[\w.-]+:)?(?:{_IGNORED}))(?:\s[^<>]*?)?(?P<empty>/)?>)",
    re.DOTALL,
)


def without_markup(xml: str) -> str:
    """Every line keeps its number. What is left out need not be well formed."""
    kept: list[str] = []
    outer, depth, start, done = "", 0, 0, 0
    for tag in _TAG.finditer(xml):
        if not tag["name"] or (tag["name"] != outer if depth else tag["closes"]):
            continue
        if not depth:
            outer, start = tag["name"], tag.start()
        depth += -1 if tag["closes"] else 0 if tag["empty"] else 1
        if not depth:
            element, mark = xml[start : tag.end()], ""
            if outer.endswith("annotation"):
                _refuse_dynamics(xml, start, tag.end())
                mark = _mark(outer, element)
            kept += [xml[done:start], mark, "\n" * element.count("\n")]
            done = tag.end()
    return "".join([*kept, xml[done:]])


def stands_for(annotation: str) -> str | None:
    """From a function's annotation as `without_markup` left it, the address of its definition."""
    found = _MARK.search(annotation)
    return found[1].strip() if found else None


def _mark(name: str, annotation: str) -> str:
    if DERIVATIVE in annotation:
        address = DERIVATIVE
    elif _DISTRIBUTION in annotation:
        address = found[1].strip() if (found := _DEFINITION.search(annotation)) else ""
    else:
        return ""
    return f'<{name}><mark xmlns="urn:jaxleap">stands for {address}</mark></{name}>'


def _refuse_dynamics(xml: str, start: int, end: int) -> None:
    for pattern, meaning in _DYNAMICS.items():
        if found := re.compile(pattern).search(xml, start, end):
            line = xml.count("\n", 0, found.start(1)) + 1
            raise ModelError(
                f"The annotation {found[1]!r:.80} at line {line} gives {meaning}, which only "
                "the tool that wrote it simulates. Write that in SBML itself or in Python, or "
                "remove the annotation to simulate the model without it."
            )
