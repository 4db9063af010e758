"""One frame's residuals under a model, and their derivatives."""

from ...geometry.arrays import Array
from ..model.belief import Belief, Stance
from ..model.noise import Noise
from ..model.parts import Mounting
from ..model.sighting import PART, Sighting, linearise
from ..model.unknowns import READOUT, Pose


class Problem:
    """A sighting, and a belief about the camera and the parts that it shows."""

    def __init__(self, sighting: Sighting, belief: Belief, noise: Noise) -> None:
        self.sighting, self.belief, self.noise = sighting, belief, noise
        self.mounting: Mounting | None = None
        self._xyz = sighting.xyz - sighting.origin
        if len(belief.model.parts):
            self.mounting = belief.model.parts.mount(sighting.xyz, sighting.parts)

    def built(self, stance: Stance) -> Array:
        """The points (N, 3) as built, from the sighting's origin."""
        return self._xyz if self.mounting is None else self._xyz + stance.place(self.mounting)[0]

    def rows(self, stance: Stance, pose: Pose) -> tuple[Array, Array]:
        """(N, 2, OWN + M + 1): derivatives by the pose and the model's vector, then residuals;
        and the points in the optical frame."""
        sighting, mean = self.sighting, self.belief.model
        optical = self.built(stance) @ pose.R.T + pose.t
        readout_s = mean.readout_s or self.belief.unsure.item(READOUT)
        sway = sighting.delays * (sighting.speed_sigma * readout_s / mean.lens.K.item(0))
        rows = linearise(stance.model, optical, sighting.uv, sighting.sweep, sway, mean.terms.size)
        if self.mounting is not None:
            rows[:, :, PART:-1] = rows[:, :, 3:6] @ pose.R @ stance.place(self.mounting)[1]
        return rows, optical
