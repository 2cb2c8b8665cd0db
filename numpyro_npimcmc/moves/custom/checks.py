"""Tests that a user's move meets the conditions for exactness, on the states of a chain."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from numpyro_npimcmc.errors import MoveError
from numpyro_npimcmc.moves.custom.maps import State
from numpyro_npimcmc.moves.custom.proposal import VectorProposal
from numpyro_npimcmc.native.random import Generator

TOLERANCE = 1e-3  # relative and absolute, for results that should be equal


def check(proposal: VectorProposal) -> None:
    """Checks a proposal that has advanced. It has its own random numbers, and changes no draw."""
    context = dataclasses.replace(proposal.context, rng=Generator(proposal.context.iteration))
    _check_steps(proposal, context.rng)
    if len(proposal.dimensions) <= len(proposal.there.steps):  # it ended early, at zero weight
        return
    back = VectorProposal(context, proposal.end, proposal.back, proposal.there, proposal.states[-1])
    back.advance()
    _check_steps(back, context.rng)
    start = proposal.states[0]
    _compare(
        "The round trip failed: the maps, applied again or inverted, must give back the first "
        "state.",
        ("first state", start),
        ("after the round trip", _project(back.states[-1], start)),
    )


def _check_steps(proposal: VectorProposal, rng: Generator) -> None:
    jit, auxiliary = proposal.context.jit, proposal.there.auxiliary
    longer = copy.copy(proposal)
    longer.rng, longer.states = rng, list(proposal.states)
    longer.grow()
    for i, gradient in enumerate(proposal.gradients):
        step, state = proposal.there.steps[i], longer.states[i]
        full = step.apply(jit, state, gradient)
        if not all(np.isfinite(part).all() for part in full):
            continue
        for n in {proposal.dimensions[i], len(state.x) - 1}:
            short = State(state.x[:n], state.v[: auxiliary.size(n)])
            _compare(
                f"Projection commutation failed for the map {step.name}: the model reads "
                f"{proposal.dimensions[i]} coordinates, so later ones must not affect the result.",
                (f"mapped in dimension {n}", step.apply(jit, short, gradient)),
                (f"mapped in dimension {len(state.x)}, then cut", _project(full, short)),
            )
        _compare(
            f"The slice of the map {step.name} differs from the last dimension of the full map.",
            ("extended by slices", longer.states[i + 1]),
            ("full map", full),
        )
        given, derived = (
            step.log_det(jit, state, gradient, full),
            step.autodiff_log_det(jit, state, gradient),
        )
        if math.isfinite(derived):
            _compare(
                f"The Jacobian given for the map {step.name} differs from autodiff at "
                f"{_show(state)}.",
                ("log_det", given),
                ("autodiff", derived),
            )


def _project(state: State, like: State) -> State:
    return State(state.x[: len(like.x)], state.v[: len(like.v)])


def _compare(problem: str, *sides: tuple[str, Any]) -> None:
    a, b = (np.hstack(value) if isinstance(value, State) else value for _, value in sides)
    if not np.allclose(a, b, rtol=TOLERANCE, atol=TOLERANCE):
        raise MoveError(
            "\n".join([problem, *(f"  {name}: {_show(value)}" for name, value in sides)])
        )


def _show(value: Any) -> str:
    if isinstance(value, State):
        return f"x = {value.x.round(5)}, v = {value.v.round(5)}"
    return f"{value:.5f}"
