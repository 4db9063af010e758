"""Seeded trials of points clicked by hand, for the tests and for benchmarks/clicks.py."""

from typing import NamedTuple

import numpy as np

from camera_decomp import Calibration, Camera, CameraDecompError, resect
from camera_decomp.geometry.rotations import look_at
from camera_decomp.pipeline.photograph import locate

SIZES = ((640, 480), (1280, 720), (1920, 1080), (4288, 2848))


class Clicks(NamedTuple):
    xyz: np.ndarray
    uv: np.ndarray
    typo: int | None
    camera: Camera
    image_size: tuple[int, int]


def clicks(seed, fewest, most, typo=False):
    """Points over 40 to 90% of an image of any size, with 1 to 10 px of noise.

    A typo moves one pixel by 30 to 100 times the noise, along one axis or in any direction.
    """
    random = np.random.default_rng([seed, fewest, typo])
    count, noise_px = random.integers(fewest, most + 1), random.uniform(1, 10)
    size = SIZES[random.integers(len(SIZES))]
    focal, center = size[0] * random.uniform(0.6, 1.4), random.normal(0, 10, 3)
    K = np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]])
    camera = Camera(K, look_at(center, center + random.normal(0, 1, 3)), center)
    share = random.uniform(0.4, 0.9)
    uv = (random.uniform(0, 1 - share, 2) + random.uniform(0, share, (count, 2))) * size
    depths = 5 * random.uniform(1, random.uniform(1.5, 4), (count, 1))
    xyz = center + depths * np.column_stack([uv, np.ones(count)]) @ np.linalg.inv(K).T @ camera.R
    uv += random.normal(0, noise_px, uv.shape)
    row = int(random.integers(count)) if typo else None
    if typo:
        angle = random.choice([random.integers(4) * np.pi / 2, random.uniform(0, 2 * np.pi)])
        uv[row] += random.uniform(30, 100) * noise_px * np.array([np.cos(angle), np.sin(angle)])
    return Clicks(xyz, uv, row, camera, size)


def outcome(trial, with_lens=False):
    """None if refused; else the rows blamed, the error in sigmas, and whether a doubt is raised.

    The warning that all fits to few points carry does not count as one.
    """
    try:
        if with_lens:
            found = locate(Calibration(trial.image_size, trial.camera.K), trial.xyz, trial.uv)
            fit = found.estimate
            is_doubted = found.suspects or fit.doubt or fit.withheld
        else:
            fit = resect(trial.xyz, trial.uv)
            is_doubted = fit.suspects or fit.focal_is_loose
    except CameraDecompError:
        return None
    error = np.linalg.norm(fit.camera.center - trial.camera.center)
    sigmas = error / np.sqrt(fit.covariance[:3, :3].trace())
    return np.flatnonzero(~fit.inliers).tolist(), sigmas, bool(is_doubted)


def good_points(seeds, with_lens=False):
    """The shares refused and kept whole, of 10 to 30 points."""
    results = [outcome(clicks(seed, 10, 30), with_lens) for seed in seeds]
    return np.mean([r is None for r in results]), np.mean([bool(r) and not r[0] for r in results])


def one_typo(seeds, with_lens=False, most=30):
    """The share in which exactly the typo is named, of 12 points or more."""
    trials = [clicks(seed, 12, most, typo=True) for seed in seeds]
    return np.mean([(outcome(t, with_lens) or [None])[0] == [t.typo] for t in trials])


def few_points(seeds, typo, with_lens=False, counts=(6, 9)):
    """The shares refused, and beyond 4 sigma with no doubt raised."""
    results = [outcome(clicks(seed, *counts, typo), with_lens) for seed in seeds]
    silent = [bool(r) and r[1] > 4 and not r[2] for r in results]
    return np.mean([r is None for r in results]), np.mean(silent)
