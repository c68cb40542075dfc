"""Functions that stand for random draws.

SBML Level 2 has no draws, so tools define a function whose body is the mean, and annotate it with
the address of the distribution. They differ in the order and the meaning of its arguments.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import permutations
from typing import NamedTuple

from jaxleap.errors import ModelError
from jaxleap.model.expressions import draws
from jaxleap.model.expressions.tree import Expr, Symbol, call, evaluate, symbols

_ALIASES = {"gaussian": "normal", "chisq": "chisquare", "chisquared": "chisquare"}
_WORDS_AROUND_NAME = re.compile(r"distribution|truncated|continu?ous|[^a-z]")
# What tools call the arguments, in lower case and without underscores.
_NAMES = {
    "mean": r"m|mu|mean\w*",
    "location": r"m|mu|loc\w*|median",
    "sd": r"s|sd\w*|sigma|std\w*|standarddeviation",
    "variance": r"var|variance|sigma2",
    "min": r"min\w*|lo|low\w*",
    "max": r"max\w*|hi|high\w*|up\w*",
    "n": r"n|size|\w*trials",
    "p": r"p|prob\w*",
    "shape": r"k|alpha|shape",
    "scale": r"theta|scale",
    "average": r"mean|theta|scale",
    "rate": r"l|lambda|rate",
}
_TRIAL_VALUES = (0.31, 0.47, 0.17, 0.73)  # At these the body is compared with a draw's mean.


class _Form(NamedTuple):
    """One way to write a draw: what its arguments are, and the draw's own arguments from them."""

    roles: tuple[str, ...]
    convert: Callable[..., tuple[Expr, ...]] = lambda *args: args


_OTHER_FORMS = {
    "normal": _Form(("mean", "variance"), lambda mean, variance: (mean, call("sqrt", variance))),
    "lognormal": _Form(("mean", "variance"), lambda mean, variance: (mean, call("sqrt", variance))),
    "exponential": _Form(("average",), lambda mean: (call("div", 1, mean),)),
    "gamma": _Form(("shape", "rate"), lambda shape, rate: (shape, call("div", 1, rate))),
}


def annotated_draw(name: str, address: str, slots: Mapping[str, str], body: Expr) -> Expr:
    """The draw that the function `name` stands for. `slots` has the symbol for each argument.

    The reading that fits most of the arguments' names wins, and then one whose mean is the body.
    """
    distribution = _distribution(name, address)
    values = dict(zip(slots.values(), _TRIAL_VALUES, strict=False))
    mean = float(evaluate(body, values)) if values.keys() >= set(symbols(body)) else math.nan
    readings = [
        (fitting_names, math.isclose(evaluate(draw, values), mean), draw)
        for fitting_names, draw in _readings(distribution, slots)
    ]
    fitting_names, _, draw = max(readings, key=lambda reading: reading[:2])
    if distribution == "binomial" and not fitting_names:
        raise ModelError(
            f"The function {name!r} stands for a binomial draw, whose arguments tools write in "
            "either order. Name them n and p."
        )
    return draw


def _distribution(name: str, address: str) -> str:
    """Without an address, the function's name tells it. COPASI's are `RNORMAL` and the like."""
    page = address.rstrip("/").rpartition("/")[2]
    for word in [page] if address else [name, name.lower().removeprefix("r")]:
        word = _WORDS_AROUND_NAME.sub("", word.lower())
        if (word := _ALIASES.get(word, word)) in draws.SIGNATURES:
            return word
    raise ModelError(
        f"The function {name!r} stands for a random draw whose distribution, {page or name!r:.80}, "
        "is unknown. Write it with SBML's distrib package."
    )


def _readings(distribution: str, slots: Mapping[str, str]) -> Iterator[tuple[int, Expr]]:
    """Each draw that the arguments may mean, the usual one first, and how many names fit it."""
    operation, signature = draws.PREFIX + distribution, draws.SIGNATURES[distribution]
    call(operation, *map(Symbol, slots))  # This refuses a wrong number of arguments.
    forms = [_Form(signature.arguments[-len(slots) :]), _OTHER_FORMS.get(distribution)]
    for form in filter(None, forms):
        size, roles = len(form.roles), (*form.roles, "min", "max")
        for order in permutations(slots):
            args = [Symbol(slots[argument]) for argument in order]
            draw = call(operation, *form.convert(*args[:size]), *args[size:])
            yield sum(map(_fits, order, roles)), draw


def _fits(argument: str, role: str) -> bool:
    return re.fullmatch(_NAMES.get(role, role), argument.lower().replace("_", "")) is not None
