"""How the cost of a frame grows with its points and with its pixels."""

import cv2
from scenes import RATE_HZ, corner_points, hand_held, hand_held_720p, table
from speed import race

from camera_decomp import Tracker
from camera_decomp.sim.rendering import Renderer
from camera_decomp.vision.detector import Detector
from camera_decomp.vision.target import corner_target

WARM_UP, FRAMES = 60, 60


def by_points(per_side: int) -> list[str]:
    sim, xyz = hand_held(0, k1=-0.25, outlier_share=0.2), corner_points(per_side)
    frames = [(sim.sight(xyz, n / RATE_HZ), n / RATE_HZ) for n in range(WARM_UP + FRAMES)]
    tracker = Tracker(sim.image_size)

    def following(frame):
        return tracker.update(frame[0].xyz, frame[0].uv, frame[1])

    def first(frame):
        return Tracker(sim.image_size).update(frame[0].xyz, frame[0].uv, frame[1])

    race(frames[:WARM_UP], following)
    return costs(f"{len(xyz)} points", len(xyz), race(frames[WARM_UP:], following, first)[0])


def by_pixels(zoom: float) -> list[str]:
    target, sim = corner_target(), hand_held_720p(0, (0.4, 0.6), zoom)
    renderer, detector = Renderer(target, sim), Detector(target)
    frames = [renderer.render(n / RATE_HZ) for n in range(FRAMES)]
    detector.detect(frames[0])
    seconds, found = race(frames[1:], detector.detect, lambda gray: Detector(target).detect(gray))
    assert min(len(detection.uv) for detection in found[0]) > 40
    width, height = sim.image_size
    return costs(f"{width}×{height}", width * height, seconds)


def costs(name: str, size: int, seconds: list[float]) -> list[str]:
    return [name, *(f"{1e3 * s:.2f} ms ({1e9 * s / size:,.1f} ns each)" for s in seconds)]


if __name__ == "__main__":
    cv2.setNumThreads(1)
    rows = [*map(by_points, (4, 13, 41)), *map(by_pixels, (0.5, 1, 1.5, 3))]
    table(["frame", "following", "from nothing"], rows)
