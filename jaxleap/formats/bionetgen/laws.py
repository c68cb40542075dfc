"""BioNetGen's rate laws, as its stochastic simulator evaluates them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import count

from jaxleap.errors import ModelError
from jaxleap.formats.algebra import ONE, over, times, total
from jaxleap.model.expressions.tree import Expr, Symbol, call

Picks = tuple[tuple[str, int], ...]
_NAMED_LAW = re.compile(r"(?:(\S+)\*)?([A-Za-z]\w*) ([\w.].*)")


def read_law(text: str, reactants: list[str], read: Callable[[str], Expr]) -> tuple[Expr, Picks]:
    """A law, and the reactants that multiply it.

    The second of two identical reactants counts as `A - 1`. Nothing is divided by 2, because
    BioNetGen writes that factor into the rate.
    """
    earlier: defaultdict[str, Iterator[int]] = defaultdict(count)
    picks = tuple((name, next(earlier[name])) for name in reactants)
    named = _NAMED_LAW.fullmatch(text)
    if named is None:
        return read(text), picks
    if named[2] not in _LAWS:
        raise ModelError(f"The rate law {named[2]!r} is unknown. Write it as a function.")
    law, picks = _LAWS[named[2]]([read(word) for word in named[3].split()], picks)
    return times(read(named[1]) if named[1] else ONE, law), picks


def _elementary(constants: list[Expr], picks: Picks) -> tuple[Expr, Picks]:
    _require(len(constants) == 1, "Ele takes one constant")
    return constants[0], picks


def _saturating(constants: list[Expr], picks: Picks) -> tuple[Expr, Picks]:
    rate, *half_points = constants
    _require(len(half_points) <= len(picks), "Sat takes a rate and at most one constant a reactant")
    if not half_points:
        return rate, ()
    below = [total([k, Symbol(name)]) for k, (name, _) in zip(half_points, picks, strict=False)]
    return over(rate, times(*below)), picks


def _hill(constants: list[Expr], picks: Picks) -> tuple[Expr, Picks]:
    _require(len(constants) == 3 and len(picks) > 0, "Hill takes three constants and a reactant")
    rate, half_point, exponent = constants
    raised = call("pow", Symbol(picks[0][0]), exponent)
    return over(times(rate, raised), total([call("pow", half_point, exponent), raised])), picks[1:]


def _michaelis_menten(constants: list[Expr], picks: Picks) -> tuple[Expr, Picks]:
    """`kcat` times the complex in the total quasi-steady state, in a form that never cancels."""
    _require(len(constants) == 2 and len(picks) > 1, "MM takes two constants and two reactants")
    kcat, km = constants
    substrate, enzyme = Symbol(picks[0][0]), total(Symbol(name) for name, _ in picks[1:])
    both = total([substrate, enzyme])
    gap = total([substrate, call("neg", enzyme)])
    root = call("sqrt", total([times(gap, gap), times(km, total([km, both, both]))]))
    return over(call("mul", 2, kcat, substrate, enzyme), total([both, km, root])), ()


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise ModelError(f"The rate law {rule}. Correct the line.")


_LAWS = {"Ele": _elementary, "Sat": _saturating, "Hill": _hill, "MM": _michaelis_menten}
