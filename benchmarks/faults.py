"""What each fault does to delta, to the residual and to the pose."""

import math
from dataclasses import replace

import numpy as np
from accuracy import POINTS, raised
from scenes import RATE_HZ, hand_held, rms, table

from camera_decomp import Tracker, resect
from camera_decomp.geometry.rigid import rigid_fit
from camera_decomp.geometry.rotations import look_at, rotation_from_vector

SEEDS, LEARNING, FRAMES = range(4), 150, 150
FACES = np.arange(len(POINTS)) // 16


class Turning:
    """Held at 0.5 m, and turning at 0.5 rad/s about one of its own axes as each frame is taken."""

    def __init__(self, axis: int) -> None:
        self.rate_rad_s, self.center = 0.5 * np.eye(3)[axis], POINTS.mean(axis=0) + 0.5 / 3**0.5

    def pose(self, time_s: float):
        since_s = time_s - round(time_s * RATE_HZ) / RATE_HZ
        R = look_at(self.center, POINTS.mean(axis=0))
        return rotation_from_vector(self.rate_rad_s * since_s) @ R, self.center


# Each fault's conditions, whether it is there from the first frame, and any other path.
FAULTS = {
    "none": ({}, True, None),
    "image axes skewed 1°": ({"skew_deg": 1.0}, False, None),
    "rolling shutter, 30 ms, hand-held": ({"readout_s": 0.03}, True, None),
    "the same, a pan that no earlier frame shows": ({"readout_s": 0.03}, False, Turning(1)),
    "the same, such a nod": ({"readout_s": 0.03}, False, Turning(0)),
    "walls at 88°": ({"fold_deg": 88.0}, True, None),
    "walls at 88°, `learn_target` off": ({"fold_deg": 88.0}, True, None),
    "walls at 89.5°, `learn_target` off": ({"fold_deg": 89.5}, True, None),
    "lens with k1 = -0.3": ({"k1": -0.3}, True, None),
    "the same, `per_frame`": ({"k1": -0.3}, True, None),
    "sudden 20% zoom": ({"zoom": 1.2}, False, None),
    "print 2% too large": ({}, True, None),
}


def measure(name: str) -> list[str]:
    (fault, from_start, path), rows = FAULTS[name], []
    for seed in SEEDS:
        sim = hand_held(seed, (0.5, 0.6), **(fault if from_start else {}))
        if "print" in name:
            sim.built = lambda xyz: 1.02 * xyz
        mode = "per_frame" if "per_frame" in name else "auto"
        tracker = Tracker(sim.image_size, intrinsics=mode, learn_target="off" not in name)
        for frame in range(LEARNING + FRAMES):
            if frame == LEARNING:
                sim.conditions, sim.path = replace(sim.conditions, **fault), path or sim.path
            seen = sim.sight(POINTS, frame / RATE_HZ, FACES)
            estimate = tracker.update(seen.xyz, seen.uv, frame / RATE_HZ, parts=seen.parts)
            if frame >= LEARNING:
                center = seen.camera.center
                if "walls" in name:  # the world is the rigid fit of the built target to the drawn
                    R, t = rigid_fit(sim.built(POINTS), POINTS)
                    center = R @ center + t
                error_m = np.linalg.norm(estimate.camera.center - center)
                free_rms = resect(seen.xyz, seen.uv).rms
                rows.append(
                    [
                        estimate.delta,
                        estimate.delta_raw,
                        raised(estimate),
                        free_rms,
                        estimate.rms,
                        error_m,
                        estimate.position_sigma,
                    ]
                )
    delta, raw, alarms, free_rms, our_rms, error_m, sigma_m = np.array(rows).T[:, :, None]
    return [
        name,
        f"{math.degrees(rms(raw)):.2f}° / {math.degrees(rms(delta)):.2f}°",
        f"{alarms.mean():.0%}",
        f"{rms(free_rms):.2f} / {rms(our_rms):.2f} px",
        f"{1e3 * rms(error_m):.1f} mm",
        f"{1e3 * rms(sigma_m):.1f} mm",
    ]


if __name__ == "__main__":
    header = [
        "fault",
        "δ, raw / corrected",
        "frames raised",
        "residual, free / tracked",
        "position error",
        "stated σ",
    ]
    table(header, [measure(name) for name in FAULTS])
