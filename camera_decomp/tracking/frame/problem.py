"""One frame's residuals under a model, and their derivatives."""

from functools import cached_property

import numpy as np

from ...geometry.arrays import Array
from ..model.belief import Belief
from ..model.noise import Noise
from ..model.parts import TERMS, Mounting
from ..model.sighting import PART, RESIDUAL, Sighting, linearise
from ..model.unknowns import READOUT, Model, Pose


class Problem:
    """A sighting, and a belief about the camera and the parts that it shows."""

    def __init__(self, sighting: Sighting, belief: Belief, noise: Noise) -> None:
        self.sighting, self.belief, self.noise = sighting, belief, noise
        self.mounting: Mounting | None = None
        self._xyz = sighting.xyz - sighting.origin
        if len(belief.model.parts):
            self.mounting = belief.model.parts.mount(sighting.xyz, sighting.parts)

    def built(self, model: Model) -> tuple[Array, Array | None]:
        """The points as built, from the sighting's origin, and their derivatives by their parts."""
        if self.mounting is None:
            return self._xyz, None
        moves, by_terms = self.mounting.place(model.terms)
        return self._xyz + moves, by_terms

    @cached_property
    def mean_xyz(self) -> Array:
        return self.built(self.belief.model)[0]

    def rows(self, model: Model, pose: Pose) -> tuple[Array, Array]:
        """(N, 2, OWN + M + 1): derivatives by the pose and the model's vector, then residuals;
        and the points in the optical frame."""
        sighting, mean = self.sighting, self.belief.model
        xyz, by_terms = self.built(model)
        optical = xyz @ pose.R.T + pose.t
        readout_s = mean.readout_s or self.belief.unsure.item(READOUT)
        sway = sighting.delays * (sighting.speed_sigma * readout_s / mean.lens.K.item(0))
        narrow = linearise(model, optical, sighting.uv, sighting.sweep, sway)
        if self.mounting is None or by_terms is None:
            narrow[:, :, PART] = narrow[:, :, RESIDUAL]
            return narrow[:, :, : PART + 1], optical
        count = len(model.parts)
        by_parts = np.zeros((len(xyz), 2, count, TERMS))
        by_parts[np.arange(len(xyz)), :, self.mounting.slots] = (
            narrow[:, :, 3:6] @ pose.R @ by_terms
        )
        columns = narrow[:, :, :PART], by_parts.reshape(len(xyz), 2, -1), narrow[:, :, RESIDUAL:]
        return np.concatenate(columns, axis=2), optical
