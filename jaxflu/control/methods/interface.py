"""What a method is. One file that defines such a class is a whole method."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ..transcription.program import Evaluation, Flat, Program, Unknown

State = TypeVar("State")


class Resumed(NamedTuple):
    """The multipliers of the solve that the guess comes from, if it `applies`. The guess is then
    left exactly as it was given, and may lie on its bounds."""

    applies: Bool[Array, ""]
    multipliers: Flat


class Settings(NamedTuple):
    """What may change without a new compilation."""

    # The optimality residual to reach.
    tolerance: Float[Array, ""] | float
    max_iterations: Int[Array, ""]
    # Whether the guess is expected to be near an optimum.
    warm: Bool[Array, ""]
    # The share by which a limit may still be broken. The default is a fifth of what the checks
    # allow, which leaves room for the error of the steps.
    feasibility: float = 2e-5
    # Only the interior-point method is given this.
    resumed: Resumed | None = None


class Found(NamedTuple):
    """What a method hands to the checks."""

    unknown: Unknown
    point: Evaluation
    multipliers: Flat
    # As in `optimality.py`.
    residual: Array
    cost_scale: Array
    iterations: Array


class Method(eqx.Module, Generic[State]):
    """Pure functions of a state, which `driver.run` calls in turn. The fields key a compilation."""

    # What `Solution.method` says.
    name: ClassVar[str]
    # For a solve that gives none of its own.
    max_iterations: ClassVar[int] = 500
    # Whether a control with no guess starts a little way from `off`, which may be a saddle.
    needs_nudge: ClassVar[bool] = True

    @abc.abstractmethod
    def init(self, program: Program, guess: Unknown, settings: Settings) -> State:
        """The state before the first step: a pytree of arrays whose shapes no step changes.

        `program` has been calibrated at the `guess`, which lies within its bounds.
        """

    @abc.abstractmethod
    def step(self, program: Program, state: State, settings: Settings) -> State:
        """One iteration. The driver stops a method that takes too many."""

    @abc.abstractmethod
    def terminate(self, state: State) -> Bool[Array, ""]:
        """Whether the method has converged or given up. The checks tell which."""

    @abc.abstractmethod
    def postprocess(self, program: Program, state: State) -> Found:
        """The best point so far. It is read after every step too, so it should only pick from
        the state."""

    def start(self, program: Program, guess: Unknown, warm: Bool[Array, ""]) -> Unknown:
        """Where to begin, given a guess within the bounds. The program is not yet calibrated."""
        return guess
