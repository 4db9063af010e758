"""Each job beside its peer, in turns, on one thread, with the answers checked."""

import time
from collections import deque
from collections.abc import Callable, Sequence

import cv2
import numpy as np
import poselib
from scenes import (
    RATE_HZ,
    MarkerPeer,
    corner_points,
    hand_held,
    hand_held_720p,
    opencv_camera,
    rms,
    table,
)

from camera_decomp import Tracker, decompose, decompose_many
from camera_decomp.sim.rendering import Renderer
from camera_decomp.vision.detector import Detector
from camera_decomp.vision.target import corner_target

LEARNING, FRAMES, TURN = 150, 600, 30


def race(items: Sequence, *runners: Callable) -> tuple[list[float], list[list]]:
    """Each runner's mean seconds for an item, and its results. Turns even out a noisy machine."""
    seconds, results = [0.0] * len(runners), [[] for _ in runners]
    for start in range(0, len(items), TURN):
        for number, runner in enumerate(runners):
            began = time.perf_counter()
            results[number] += [runner(item) for item in items[start : start + TURN]]
            seconds[number] += time.perf_counter() - began
    return [total / len(items) for total in seconds], results


def row(work: str, ours_s: float, peer_s: float, answers: str) -> list[str]:
    def shown(seconds: float) -> str:
        return f"{seconds * 1e6:.1f} µs" if seconds < 1e-4 else f"{seconds * 1e3:.2f} ms"

    return [work, shown(ours_s), shown(peer_s), f"{peer_s / ours_s:.1f}×", answers]


def opencv_decompose(P):
    K, R, center = cv2.decomposeProjectionMatrix(P)[:3]
    return K / K[2, 2], R, center[:3, 0] / center[3, 0]


def matrices() -> list[list[str]]:
    sim = hand_held(0, skew_deg=0.3)
    stack = np.array([sim.camera(frame / RATE_HZ).P for frame in range(1000)] * 100)

    def one(P):
        camera = decompose(P)
        return camera.K, camera.R, camera.center, camera.delta

    def agreement(ours, theirs) -> str:
        worst = max(np.abs(np.array(a) - b).max() for a, b in zip(ours, zip(*theirs)))
        assert worst < 1e-9
        return f"agree to {worst:.0e}"

    # Results are dropped while timing, or the cost of being handed fresh memory would be timed too.
    def looped(function: Callable) -> Callable:
        return lambda Ps: deque(map(function, Ps), maxlen=0)

    batches = [list(stack[:100])] * 600
    single_s = np.array(race(batches, looped(one), looped(opencv_decompose))[0]) / 100
    many_s, _ = race([stack] * 5, lambda Ps: len(decompose_many(Ps)), looped(opencv_decompose))
    theirs = list(map(opencv_decompose, stack))
    return [
        row("one matrix", *single_s, agreement(zip(*map(one, stack)), theirs)),
        row("100,000 matrices", *many_s, agreement(decompose_many(stack), theirs)),
    ]


def errors_mm(cameras, truths) -> float:
    return 1e3 * rms([found.center - truth.center for found, truth in zip(cameras, truths)])


def points() -> list[list[str]]:
    sim = hand_held(0, k1=-0.25, outlier_share=0.3)
    tracker, K, D = Tracker(sim.image_size), sim.lens.K, sim.lens.D
    frames = [
        (n / RATE_HZ, sim.sight(corner_points(), n / RATE_HZ)) for n in range(LEARNING + 3 * FRAMES)
    ]
    lens = {"model": "OPENCV", "width": 640, "height": 480, "params": [*sim.lens.parameters, 0, 0]}

    def ours(frame):
        return tracker.update(frame[1].xyz, frame[1].uv, frame[0]).camera

    def opencv(frame):
        return opencv_camera(K, *cv2.solvePnPRansac(frame[1].xyz, frame[1].uv, K, D)[1:3])

    def pose_lib(frame):
        pose, _ = poselib.estimate_absolute_pose(
            frame[1].uv, frame[1].xyz, lens, {"max_reproj_error": 3.0}, {}
        )
        return opencv_camera(K, cv2.Rodrigues(pose.R)[0], pose.t)

    race(frames[:LEARNING], ours)
    seconds, cameras = race(frames[LEARNING:], ours, opencv, pose_lib)
    errors = [errors_mm(found, [seen.camera for _, seen in frames[LEARNING:]]) for found in cameras]
    assert errors[0] < 1.1 * min(errors[1:])
    return [
        row(
            f"48 points, 30% outliers; {peer}",
            seconds[0],
            seconds[n],
            f"{errors[0]:.2f} / {errors[n]:.2f} mm",
        )
        for n, peer in ((1, "solvePnPRansac"), (2, "PoseLib"))
    ]


def images() -> list[list[str]]:
    target, sim = corner_target(), hand_held_720p(0)
    renderer, detector, tracker = Renderer(target, sim), Detector(target), Tracker(sim.image_size)
    peer = MarkerPeer(target, sim.lens)
    frames = [(n / RATE_HZ, renderer.render(n / RATE_HZ)) for n in range(LEARNING + FRAMES)]

    def ours(frame):
        return tracker.update(*detector.detect(frame[1]), frame[0]).camera

    race(frames[:LEARNING], ours)
    seconds, cameras = race(frames[LEARNING:], ours, lambda frame: peer.locate(frame[1]))
    errors = [errors_mm(found, [sim.camera(t) for t, _ in frames[LEARNING:]]) for found in cameras]
    assert errors[0] <= errors[1]
    return [row("720p frame to pose", *seconds, f"{errors[0]:.2f} / {errors[1]:.2f} mm")]


if __name__ == "__main__":
    cv2.setNumThreads(1)
    table(
        ["work", "ours", "peer", "faster by", "answers, ours / peer"],
        matrices() + points() + images(),
    )
