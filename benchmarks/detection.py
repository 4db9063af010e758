"""Rendered 720p video: our uncalibrated chain beside detectMarkers and a calibrated solvePnP."""

import argparse

import cv2
import numpy as np
from scenes import RATE_HZ, MarkerPeer, hand_held_720p, pose_error, rms, table

from camera_decomp import CameraDecompError, Tracker
from camera_decomp.sim.rendering import Renderer
from camera_decomp.vision.detector import Detector
from camera_decomp.vision.target import corner_target

LEARNING = 150


def run(seed: int, frames: int) -> list[str]:
    target, sim = corner_target(), hand_held_720p(seed)
    renderer, detector, tracker = Renderer(target, sim), Detector(target), Tracker(sim.image_size)
    peer, lens = MarkerPeer(target, sim.lens), sim.lens
    ours, theirs, corner_errors, distances = [], [], [], []
    for frame in range(frames):
        gray, truth = renderer.render(frame / RATE_HZ), sim.camera(frame / RATE_HZ)
        xyz, uv = detector.detect(gray)
        try:
            estimate = tracker.update(xyz, uv, frame / RATE_HZ)
        except CameraDecompError:
            continue
        corner_errors.append(uv - lens.project((xyz - truth.center) @ truth.R.T))
        if frame >= LEARNING and not estimate.withheld:
            ours.append(pose_error(estimate.camera, truth)[:3])
            distances.append(ours[-1] @ np.linalg.solve(estimate.covariance[:3, :3], ours[-1]))
            if (camera := peer.locate(gray)) is not None:
                theirs.append(pose_error(camera, truth)[:3])
    errors = np.vstack(corner_errors)
    return [
        str(seed),
        f"{1e3 * rms(ours):.2f} mm in {len(ours)}",
        f"{1e3 * rms(theirs):.2f} mm in {len(theirs)}",
        f"{np.mean(np.array(distances) < 7.815):.0%}",
        f"{np.linalg.norm(errors.mean(axis=0)):.4f} px",
        f"{rms(errors):.3f} px",
        f"{len(errors) / frames:.1f}",
        str(detector.searches),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--frames", type=int, default=450)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    header = ["seed", "our RMS, frames", "the peer's", "inside 95%", "corner bias", "corner RMS"]
    rows = [run(seed, arguments.frames) for seed in range(arguments.seeds)]
    table([*header, "corners a frame", "searches"], rows)


if __name__ == "__main__":
    main()
