"""Split a net law into its two directions. Used whole, it would lose their noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxleap.formats.algebra import ZERO, factors, negated, product, terms, times, total
from jaxleap.formats.draft import Direction, Step, names_behind
from jaxleap.formats.faults import Assumption
from jaxleap.formats.probe import Probe
from jaxleap.model.expressions.tree import Call, Expr, Number, Symbol, call

_MARKED_IRREVERSIBLE = Assumption(
    "The law is a net rate that can turn negative, so the reaction also runs backwards, although "
    "it is marked irreversible.",
    "Mark it reversible to confirm this.",
)
_INFERRED = Assumption(
    "A backward reaction was inferred from the negative terms of the law.",
    "Write it as a reaction of its own, or mark the reaction irreversible ('=>' in Antimony) if "
    "it only runs forward.",
)


class Halves(NamedTuple):
    forward: Expr
    backward: Expr


def one_way_steps(
    step: Step, probe: Probe, observables: Mapping[str, Expr]
) -> tuple[list[Step], Assumption | None]:
    """The step itself or one for each direction of its law, and what that assumes."""
    if step.direction is Direction.FORWARD or _is_positive_product(step.law, probe):
        return [step], None
    splitter = _Splitter(step, probe, observables)
    halves = splitter.split(step.law)
    if halves is None:
        return [step], None
    assumption: Assumption | None
    if step.direction is Direction.IRREVERSIBLE:
        # Files often mark `kf * A - kr * B` irreversible, but `k * (N - X)` truly is.
        if not splitter.is_plainly_net(halves):
            return [step], None
        assumption = _MARKED_IRREVERSIBLE
    elif splitter.could_be_net(halves):
        assumption = None if ZERO in halves or splitter.is_evident(halves) else _INFERRED
    else:
        return [step], None
    steps = replace(step, law=halves.forward), step.reversed(halves.backward)
    return [half for half in steps if half.law != ZERO], assumption


def _is_positive_product(law: Expr, probe: Probe) -> bool:
    """Most laws are, and need no probing."""
    return law != ZERO and all(
        base.value > 0
        if isinstance(base, Number)
        else isinstance(base, Symbol) and probe.params.get(base.name, 0) >= 0
        for base, _ in factors(law)
    )


@dataclass(frozen=True)
class _Splitter:
    step: Step
    probe: Probe
    observables: Mapping[str, Expr]

    def split(self, law: Expr) -> Halves | None:
        """The halves of a law with at most one factor that changes sign."""
        if not self.probe.changes_sign(law):
            return self._whole(law)
        parts = factors(law)
        signed = [i for i, part in enumerate(parts) if self.probe.changes_sign(product([part]))]
        if len(signed) != 1:
            return None
        core = parts.pop(signed[0])
        rest = product(parts)
        match core:
            case (Call("add") as difference, 1):
                split = [self._split_term(times(rest, term)) for term in terms(difference)]
                return Halves(*map(total, zip(*split, strict=True)))
            case (Call("if", (test, *branches)), 1):
                yes, no = (self.split(times(rest, branch)) for branch in branches)
                if yes and no:
                    return Halves(*(_choice(test, a, b) for a, b in zip(yes, no, strict=True)))
        return None

    def _split_term(self, term: Expr) -> Halves:
        """A term stays whole, as `kf * A * (total - B)` must, unless it is a net law itself."""
        halves = self.split(term) if self.probe.changes_sign(term) else None
        return halves if halves and self._needs_each_side(halves) else self._whole(term)

    def _whole(self, term: Expr) -> Halves:
        minus_signs = sum(power for base, power in factors(term) if self.probe.is_negative(base))
        return Halves(ZERO, negated(term)) if minus_signs % 2 else Halves(term, ZERO)

    def could_be_net(self, halves: Halves) -> bool:
        """A backward rate reads the products, and runs without the reactants."""
        if ZERO in halves:
            return True
        produced = self.step.produced
        read = names_behind([halves.backward], self.observables)
        reads_products = not produced or not read.isdisjoint(produced)
        return reads_products and not self._needs_any(halves.backward, self.step.consumed)

    def is_plainly_net(self, halves: Halves) -> bool:
        """Each direction needs a species that it starts from, be that a boundary species."""
        left, right = self.step.boundary
        return self._needs_each_side(halves) or (
            self._needs_any(halves.forward, [*self.step.consumed, *left])
            and self._needs_any(halves.backward, [*self.step.produced, *right])
            and not self._needs_any(halves.backward, [name for name in left if name not in right])
            and self.could_be_net(halves)
        )

    def is_evident(self, halves: Halves) -> bool:
        """Whether a reversible reaction's halves leave no doubt. `-> X` at `k * (N - X)` might be
        an exchange, or might fill `N` sites."""
        left, right = self.step.boundary
        sides = [*self.step.reactants, *left], [*self.step.products, *right]
        return all(
            not set(side).isdisjoint(names_behind([half], self.observables))
            for half, side in zip(halves, sides, strict=True)
        )

    def _needs_each_side(self, halves: Halves) -> bool:
        return (
            self._needs_any(halves.forward, self.step.consumed)
            and self._needs_any(halves.backward, self.step.produced)
            and self.could_be_net(halves)
        )

    def _needs_any(self, rate: Expr, species: list[str]) -> bool:
        return any(self.probe.needs(rate, name) for name in species)


def _choice(test: Expr, yes: Expr, no: Expr) -> Expr:
    return yes if yes == no else call("if", test, yes, no)
