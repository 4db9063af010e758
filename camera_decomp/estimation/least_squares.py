"""Levenberg-Marquardt, a step at a time, so that its work can be spread over frames by count."""

import math
from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..geometry.arrays import Array

ROBUST = 12.0  # a pixel's squared error, in variances, that 0.25% of right ones pass
SETTLED = 0.5  # chi-square; a step that is to gain less is the last
_LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e3


def robust_weights(squares: Array, variances: Array | float) -> Array:
    """The weights of pixels with these squared errors. Past ROBUST, a pixel's pull fades."""
    return 1 / np.maximum(squares / ROBUST, variances)


class Costed(Protocol):
    @property
    def cost(self) -> float:
        """The chi-square of the residuals and the priors."""


State = TypeVar("State")
Linear = TypeVar("Linear", bound=Costed)


class LevenbergMarquardt(ABC, Generic[State, Linear]):
    """Call `step` until it returns true.

    Attributes:
        best: the problem, linearised at the best state so far.
        trial: the state to try next. Once `settled`, it is one small step better than `best`.
    """

    best: Linear

    def __init__(self, start: State, most_steps: int, least_gain: float = SETTLED) -> None:
        self.trial, self.settled, self.steps_left = start, False, most_steps
        self._least_gain, self._damping = least_gain, 0.0
        self._cost, self._may_climb = math.nan, False

    @abstractmethod
    def linearise(self, state: State) -> Linear:
        """The residuals and their derivatives, under the present weights."""

    @abstractmethod
    def propose(self, linear: Linear, damping: float) -> tuple[State, float]:
        """The state after a step, and the fall in cost that is expected of it."""

    def reweigh(self, linear: Linear) -> Linear:
        """Called on each new best: the place to measure the noise, and weaken outliers."""
        return linear

    def resume(self) -> None:
        """Go on from `trial` whatever its cost, since the weights have changed."""
        self._cost, self.settled = math.nan, False

    def step(self) -> bool:
        """One linearisation. Returns whether that was the last."""
        self.steps_left -= 1
        here = self.linearise(self.trial)
        if math.isnan(self._cost) or here.cost < self._cost:
            self.best = self.reweigh(here)
            self._cost, self._may_climb = self.best.cost, True
            self._damping = self._damping / 10 if self._damping > _LEAST_DAMPING / 10 else 0.0
        elif self._may_climb and math.isfinite(here.cost):
            # A full step along a curved valley climbs its side, and the next comes back down.
            self.trial, self._may_climb = self.propose(here, self._damping)[0], False
            return self.steps_left <= 0
        else:
            self._damping, self._may_climb = max(10 * self._damping, _LEAST_DAMPING), True
        self.trial, gain = self.propose(self.best, self._damping)
        self.settled = gain < self._least_gain or self._damping > _MOST_DAMPING
        return self.settled or self.steps_left <= 0
