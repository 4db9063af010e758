"""camera-decomp resect: a camera from a file of 3D-2D correspondences."""

import argparse
import math
from typing import Any

import numpy as np

from ..formats.files import shown
from ..formats.points import read_points
from ..formats.results import camera_record
from ..geometry.errors import CameraDecompError
from ..geometry.resection import resect
from . import plots
from .common import add_format_options, add_plot_option, chosen_writer, note, numbers, skew_verdict

_MOST_LISTED = 30


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser("resect", help="fit a camera to 3D points and their pixels")
    parser.add_argument("file", metavar="FILE", help="x y z u v, or x y z alone")
    parser.add_argument("pixels", metavar="PIXELS", nargs="?", help="u v, in the same order")
    add_format_options(parser)
    add_plot_option(parser, "the residuals")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    name, (xyz, uv, lines) = shown(arguments.file), read_points(arguments.file, arguments.pixels)
    try:
        fit = resect(xyz, uv)
    except CameraDecompError as error:
        raise type(error)(f"{name}: {error}") from None
    with np.errstate(all="ignore"):
        residuals = uv - fit.camera.project(xyz)
        sizes = np.hypot(*residuals.T)
    outliers = np.flatnonzero(~fit.inliers).tolist()
    record = {
        **camera_record(name, fit.camera),
        "verdict": skew_verdict(fit.camera.delta, fit.delta_sigma),
        "delta_sigma_deg": math.degrees(fit.delta_sigma),
        "covariance": fit.covariance.tolist(),
        "intrinsics_sigma": fit.intrinsics_sigma.tolist(),
        "rms": fit.rms,
        "outliers": outliers,
        "residuals": [size if math.isfinite(size) else None for size in sizes.tolist()],
    }
    writer = chosen_writer(arguments)
    writer.write(record)
    writer.close()
    if not (arguments.json or arguments.csv):
        sigmas = np.sqrt(fit.covariance.diagonal())
        print(f"  sigma          center {numbers(sigmas[:3], 3)}")
        print(f"                 turn, deg {numbers(np.degrees(sigmas[3:]), 3)}")
        print(f"                 fx fy cx cy {numbers(fit.intrinsics_sigma, 3)}")
        worst = int(np.where(fit.inliers, sizes, -1).argmax())
        print(
            f"  residuals, px  RMS {fit.rms:.4g}, largest {sizes[worst]:.4g} on line {lines[worst]}"
        )
        print(f"  outliers       {len(outliers)} of {len(xyz)} points")
        for row in outliers[:_MOST_LISTED]:
            how = f"{sizes[row]:.4g} px off" if np.isfinite(sizes[row]) else "a value is missing"
            print(f"                 line {lines[row]}: {how}")
    if fit.focal_is_loose:
        note("warning: these points barely determine the camera: spread them out in depth")
    if arguments.plot:
        plots.residuals(arguments.plot, uv, residuals, fit.inliers)
    return 0
