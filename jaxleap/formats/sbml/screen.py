"""Check XML against the limits before libSBML builds it, and find the packages that it uses."""

import re
from dataclasses import dataclass
from xml.parsers import expat

from jaxleap.errors import ModelError

MAX_NESTING = 1_000
MAX_OPERANDS = 10_000

# These only label a model. The draws of `distrib` are MathML.
_HARMLESS = ("listOfPorts", "port", "listOfUncertainties")
# These packages change the mathematics, even if a file says that they are not required.
_ALWAYS_REQUIRED = re.compile(r"/level3/version\d/(comp|distrib|arrays|multi|spatial|dyn)/")


@dataclass
class _Element:
    children: int = 0
    height: int = 0  # Of its tallest child, as libSBML will build it.
    inert: bool = False  # Nothing in it affects the mathematics.


def screen(xml: str) -> dict[str, int]:
    """Refuse what is unsafe or no SBML. Gives the required packages in use, each with a line."""
    return _Screen().run(xml)


class _Screen:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.refuse_doctype
        self.parser.StartNamespaceDeclHandler = self.declare
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.open = [_Element()]
        self.required: set[str] = set()
        self.used: dict[str, int] = {}

    def run(self, xml: str) -> dict[str, int]:
        try:
            self.parser.Parse(xml, True)
        except expat.ExpatError as error:
            raise ModelError(
                f"The XML is broken at line {error.lineno}: {expat.ErrorString(error.code)}. "
                "Correct it there, or get the file again if it is cut short."
            ) from None
        return self.used

    @property
    def line(self) -> int:
        return self.parser.CurrentLineNumber

    def refuse_doctype(self, *declaration: object) -> None:
        raise ModelError(
            f"There is a DOCTYPE at line {self.line}. SBML has none, and its entities could read "
            "other files. Remove it, or check that this is an SBML file."
        )

    def declare(self, prefix: str | None, namespace: str | None) -> None:
        if namespace and _ALWAYS_REQUIRED.search(namespace):
            self.required.add(namespace)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(" ")[2]
        inert = self.open[-1].inert or name in ("annotation", *_HARMLESS)
        if len(self.open) == 1:
            self.read_root(name, attributes)
        elif self.required and not inert:
            for namespace in self.required & {key.partition(" ")[0] for key in (tag, *attributes)}:
                self.used.setdefault(namespace, self.line)
        if len(self.open) > MAX_NESTING:
            raise ModelError(
                f"The XML is nested over {MAX_NESTING:,} deep at line {self.line}. Simplify it."
            )
        self.open.append(_Element(inert=inert))

    def read_root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise ModelError(
                f"This XML is not SBML: it starts with <{name:.80}> at line {self.line}. Export "
                "the model as SBML."
            )
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                self.required.add(key.partition(" ")[0])

    def end(self, tag: str) -> None:
        element, parent = self.open.pop(), self.open[-1]
        # libSBML turns a long sum or product into a chain of pairs.
        chained = tag.rpartition(" ")[2] in ("apply", "piecewise")
        height = element.height + (element.children if chained else 0)
        if height > MAX_OPERANDS:
            raise ModelError(
                f"The expression that ends at line {self.line} chains over {MAX_OPERANDS:,} "
                "operands. Break it up with assignment rules."
            )
        parent.children += 1
        parent.height = max(parent.height, height)
