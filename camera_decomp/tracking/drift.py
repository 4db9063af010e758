"""A change of focal length that no single frame can show: a refocus, or a zoom seen from afar."""

from .observation import Observation
from .repeats import MEMORIES, Repeats

_SIGMAS = 4.5


class FocalDrift:
    def __init__(self) -> None:
        self._sums = [(0.0, 0.0, 0.0)] * len(MEMORIES)

    def add(self, seen: Observation, repeats: Repeats) -> float:
        """The relative change that recent frames ask for; 0 unless it is beyond chance."""
        pull, weight = seen.focal_evidence
        self._sums = [
            (memory * pulls + pull, memory * weights + weight, memory**2 * variance + weight)
            for memory, (pulls, weights, variance) in zip(MEMORIES, self._sums)
        ]
        changes = (
            pulls / weights
            for (pulls, weights, variance), factor in zip(self._sums, repeats.factors)
            if pulls**2 > _SIGMAS**2 * variance * factor > 0
        )
        return max(changes, key=abs, default=0.0)
