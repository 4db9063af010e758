"""What one Gaussian cannot hold: rival explanations, weighed by their evidence.

A cost is -2 log(prior odds x evidence), so it is in units of chi-square, and only differences
count. See "Hypotheses" in docs/method.md.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from ..geometry.linear import outer

DROPPED = 12.0  # the excess of cost at which a rival has lost: odds of 1 in 400


class Rival(NamedTuple):
    """A hypothesis as seen from the one that is published.

    Attributes:
        excess: its cost, less the published one's.
        gap: its mean, less the published one's.
        widening: its covariance, less the published one's; None where they are alike.
    """

    excess: float
    gap: Array
    widening: Array | None = None


def cost_of_odds(odds: float) -> float:
    return -2 * math.log(odds)


def weights(costs: Sequence[float] | Array) -> Array:
    """The hypotheses' probabilities."""
    odds = np.exp((np.min(costs) - np.asarray(costs)) / 2)
    return odds / odds.sum()


def share_covered(excess: float) -> float:
    """The share of a rival's squared gap that the covariance takes in.

    A mixture's own covariance would leave a rival of weight 1% at ten sigmas, a confident error
    once in a hundred times. Here it lies as far out as a Gaussian with those odds would put it.
    """
    return max(_weight(excess), 1 / (2 + abs(excess))) if excess < DROPPED else 0.0


def _weight(excess: float) -> float:
    return 1 / (1 + math.exp(excess / 2))


def cover(covariance: Array, rivals: Iterable[Rival]) -> Array:
    """The published hypothesis's `covariance`, widened to hold each rival that has not lost."""
    for excess, gap, widening in rivals:
        if excess < DROPPED:
            covariance = covariance + share_covered(excess) * outer(gap)
            if widening is not None:
                covariance = covariance + _weight(excess) * widening
    return covariance
