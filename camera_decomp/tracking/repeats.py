"""How far pixel errors repeat from frame to frame, as they do while the camera is still."""

import numpy as np

from .observation import Observation

# What is left of a sum after each frame. The short ones are quick, the long one sensitive.
MEMORIES = (0.7, 0.93, 0.985)
_FADING = np.array(MEMORIES)[:, None]

# Errors are filed under a hash of their world point, so that any points take the same memory.
_SLOTS = 251
_HASH = np.random.default_rng(0).integers(1, _SLOTS, (24, 2))  # xyz's bytes to a slot for u and v


class Repeats:
    """Read from the residuals that no lens explains, which a real change of lens leaves alone.

    Attributes:
        factors: for each memory, the variance of a sum over frames, over that of independent ones.
    """

    def __init__(self) -> None:
        self.factors = [1.0] * len(MEMORIES)
        self._sums = np.zeros((len(MEMORIES), _SLOTS))
        self._variances = [0.0] * len(MEMORIES)
        self._sigmas = 0.0

    def add(self, seen: Observation) -> None:
        fit, (_, weight) = seen.fit, seen.focal_evidence
        points = fit.view.world.view(np.uint8)[fit.inliers]
        slots = (points @ _HASH).ravel() % _SLOTS
        errors = np.bincount(slots, fit.residuals_after(fit.step(seen.free_step)), _SLOTS)
        size = float(errors @ errors)
        if not (size > 0 and weight > 0):
            return
        # Each frame counts as it does in the sums that are being judged.
        self._sums = _FADING * self._sums + errors * (weight / size) ** 0.5
        self._variances = [
            m**2 * variance + weight for m, variance in zip(MEMORIES, self._variances)
        ]
        self._sigmas = MEMORIES[-1] * self._sigmas + weight**0.5
        found = (self._sums * self._sums).sum(axis=1).tolist()
        self.factors = [max(a / b, 1.0) for a, b in zip(found, self._variances)]

    def factor_for(self, frames: float) -> float:
        """The factor for a plain sum of this many frames: from 1, to `frames` if all are alike."""
        if self.factors[-1] == 1 or frames <= 1:
            return 1.0
        if_all_alike = self._sigmas**2 / self._variances[-1]
        share = (self.factors[-1] - 1) / max(if_all_alike - 1, 1.0)
        return 1 + share * (frames - 1)
