"""Taking a shared function of time out of a comparison.

Interval bounds on `A / V > B / V` let the two `V` vary apart. Where A equals B they could never
decide it, however short the window. They decide `(A - B) / V > 0` at once.
"""

from collections import Counter
from collections.abc import Iterator

from jaxleap.model.expressions.tree import Call, Expr, Number, call, uses_time

Factor = tuple[Expr, bool]  # And whether it divides.


def with_time_factored_out(comparison: Call) -> Call:
    """The same comparison, rewritten if all its terms depend on time through the same factors."""
    left, right = comparison.args
    terms = [*_terms(left), *_terms(call("neg", right))]
    timed = [[factor for factor in term if uses_time(factor[0])] for term in terms]
    if len(terms) < 2 or not timed[0] or any(Counter(t) != Counter(timed[0]) for t in timed):
        return comparison
    rest = (_product([factor for factor in term if factor not in timed[0]]) for term in terms)
    return call(comparison.op, _product([(call("add", *rest), False), *timed[0]]), 0)


def _terms(root: Expr) -> Iterator[list[Factor]]:
    """The terms of a sum, each as its factors."""
    match root:
        case Call("add", args):
            for arg in args:
                yield from _terms(arg)
        case Call("neg", (arg,)):
            yield from ([(Number(-1.0), False), *term] for term in _terms(arg))
        case _ if root != Number(0.0):
            yield list(_factors(root, divides=False))


def _factors(root: Expr, divides: bool) -> Iterator[Factor]:
    match root:
        case Call("mul", args):
            for arg in args:
                yield from _factors(arg, divides)
        case Call("div", (numerator, denominator)):
            yield from _factors(numerator, divides)
            yield from _factors(denominator, not divides)
        case _:
            yield root, divides


def _product(factors: list[Factor]) -> Expr:
    product: Expr = Number(1.0)
    for factor, divides in factors:
        product = call("div" if divides else "mul", product, factor)
    return product
