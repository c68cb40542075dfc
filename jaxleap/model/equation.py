"""Reading and writing a reaction's equation."""

import re
from typing import NamedTuple

from jaxleap.errors import ModelError
from jaxleap.model.expressions.syntax import NAME, SUBSCRIPTED, parse, render
from jaxleap.model.expressions.tree import Expr, Symbol, draws_in
from jaxleap.model.values import MAX_COUNT

Side = tuple[tuple[str, float], ...]  # A whole number is an int.
Yields = tuple[tuple[str, Expr], ...]  # Products whose number is worked out at each firing.

_NUMBERED = re.compile(rf"(?:([0-9]+\.?[0-9]*|\.[0-9]+)\s*\*?\s*)?({SUBSCRIPTED})")
_COMPUTED = re.compile(rf"({SUBSCRIPTED}(?=[\s*])|(?:{NAME})?\(.*\))\s*\*?\s*({SUBSCRIPTED})")


class Equation(NamedTuple):
    reactants: Side
    products: Side
    yields: Yields
    is_reversible: bool


def read_equation(equation: str) -> Equation:
    parts = re.split(r"(<->|->)", equation) if isinstance(equation, str) else []
    if len(parts) != 3 or re.search(r"[-<>=]", _masked(parts[0]) + _masked(parts[2])):
        raise ModelError(
            f"Can't read the equation {equation!r:.80}. Write a string with one arrow, '->' or "
            "'<->', as in '2 A + B -> C'."
        )
    (left, consumed), (right, yields) = (_read_side(side, equation) for side in parts[::2])
    if misplaced := consumed or (parts[1] == "<->" and yields):
        raise ModelError(
            f"Can't read {write_side((), misplaced[:1])!r} in the equation {equation!r}. Join "
            "terms with '+'. Only a product of '->' may have a number that is not written out."
        )
    return Equation(left, right, yields, parts[1] == "<->")


def _masked(text: str) -> str:
    """With underscores for what is in brackets."""
    while (
        masked := re.sub(r"\([^()]*\)|\[[^][]*\]", lambda found: "_" * len(found[0]), text)
    ) != text:
        text = masked
    return text


def _read_side(text: str, equation: str) -> tuple[Side, Yields]:
    counts: dict[str, float] = {}
    yields: list[tuple[str, Expr]] = []
    places = [] if text.strip() in ("", "0", "∅") else _masked(text).split("+")
    for place in places:
        term, text = text[: len(place)].strip(), text[len(place) + 1 :]
        if computed := _COMPUTED.fullmatch(term):
            yields.append((computed[2], parse(computed[1])))
            continue
        match = _NUMBERED.fullmatch(term)
        is_exponent = re.match(r"[0-9.]+e[0-9]", term)
        if match is None or float(match[1] or 1) == 0 or is_exponent or match[2] == "None":
            raise ModelError(
                f"Can't read {term!r} in the equation {equation!r}. Join terms with '+', each a "
                "name after an optional number, as in '2 A + B -> C'. An empty side is '0'."
            )
        counts[match[2]] = counts.get(match[2], 0) + float(match[1] or 1)
    if max(counts.values(), default=0) > MAX_COUNT:
        raise ModelError(
            f"A number in the equation {equation!r:.80} is over 2^53, the largest count."
        )
    return tuple((name, n if n % 1 else int(n)) for name, n in counts.items()), tuple(yields)


def write_side(side: Side, yields: Yields = ()) -> str:
    terms = [name if n == 1 else f"{n:.15g} {name}" for name, n in side]
    for name, size in yields:
        is_bare = isinstance(size, Symbol) or draws_in(size)[:1] == [size]
        terms.append(f"{render(size)} {name}" if is_bare else f"({render(size)}) {name}")
    return " + ".join(terms) or "0"
