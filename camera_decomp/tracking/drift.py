"""A change of focal length that no single frame can show: a refocus, or a zoom seen from afar."""

import numpy as np

from .observation import Observation

_MEMORIES = (0.7, 0.93, 0.985)  # the short ones are quick, the long one sensitive
_SIGMAS = 4.5


class FocalDrift:
    def __init__(self) -> None:
        self._sums = [(0.0, 0.0, 0.0)] * len(_MEMORIES)

    def add(self, seen: Observation) -> float:
        """The relative change that recent frames ask for; 0 unless it is beyond chance."""
        fit = seen.fit
        scaling = np.array([fit.lens.K.item(0), fit.lens.K.item(4)])
        weight = float(scaling @ fit.information[:2, :2] @ scaling) / seen.variance
        pull = float(scaling @ fit.gradient[:2]) / seen.variance
        self._sums = [
            (memory * pulls + pull, memory * weights + weight, memory**2 * variance + weight)
            for memory, (pulls, weights, variance) in zip(_MEMORIES, self._sums)
        ]
        changes = (p / w for p, w, variance in self._sums if p**2 > _SIGMAS**2 * variance > 0)
        return max(changes, key=abs, default=0.0)
