"""What a model is traced to."""

import jax

from jaxleap.ensemble.inputs import first_problem
from jaxleap.ensemble.request import read_request
from jaxleap.numerics.jaxprs import equations
from jaxleap.trajectory import step


def program_size(model, method):
    """The operations in a trajectory's start and in each of its actions."""
    problem = first_problem(read_request(model, [1.0], key=0, n=None, method=method))

    def steps(problem):
        state = step.start(problem)
        return [action.apply(problem, state) for action in step.actions(problem)]

    with jax.enable_x64(True):
        return len(list(equations(jax.make_jaxpr(steps)(problem))))
