"""A survey's figures, as JSON and as a table."""

from typing import Any

from ..survey.findings import spans
from ..survey.solved import LearnedLens
from ..survey.surveyor import Survey


def figures(found: Survey) -> dict[str, Any]:
    """The survey's figures for JSON. The first camera's lens is at the top level."""
    lenses = {name: _lens_figures(lens) for name, lens in found.lenses.items()}
    return {
        **next(iter(lenses.values())),
        "cameras": lenses if found.rig else None,
        "views": len(found.path),
        "residual_px": found.residual_px,
        "bend_m": found.bend_m,
        "tags": [tag._asdict() for tag in found.tags],
        **found.findings._asdict(),
        "left_out": [entry._asdict() for entry in found.findings.left_out],
    }


def _lens_figures(learned: LearnedLens) -> dict[str, Any]:
    lens = learned.calibration
    return {
        "K": lens.K.tolist(),
        "distortion": lens.D.tolist(),
        "distortion_model": lens.model,
        "focal_sigma_px": learned.focal_sigma * lens.K[0, 0],
        "readout_ms": None if lens.readout_s is None else 1000 * lens.readout_s,
    }


def report(found: Survey) -> str:
    findings, width = found.findings, max(len(tag.name) for tag in found.tags)
    heads = "      x m      y m      z m   views   residual px   sigma mm   locally mm"
    lines = [" " * width + heads]
    for tag in found.tags:
        position = "".join(f"{round(value, 3) + 0.0:9.3f}" for value in tag.center)
        sigmas = f"{1000 * tag.sigma_m:11.1f}{1000 * tag.local_sigma_m:13.1f}"
        lines.append(f"{tag.name:{width}}{position}{tag.views:8}{tag.residual_px:14.2f}{sigmas}")
    lines.append(
        f"\n{len(found.path)} views fit to {found.residual_px:.2f} px. "
        f"The map as a whole may bend by {1000 * found.bend_m:.1f} mm."
    )
    lines += [_lens_line(name, lens) for name, lens in found.lenses.items()]
    if findings.misread or findings.strays:
        lines.append(
            f"Sightings left out: {findings.misread} whose id is in doubt, "
            f"{findings.strays} that fit badly."
        )
    for reason in dict.fromkeys(entry.reason for entry in findings.left_out):
        names = ", ".join(entry.name for entry in findings.left_out if entry.reason == reason)
        lines.append(f"Left out: {names}: {reason}.")
    lines += [
        f"Left out: a group of {len(group)} that no view links to the map (tags {spans(group)}): "
        "film one of them beside a mapped tag."
        for group in findings.groups
    ]
    lines += [f"Note: {text}." for text in findings.notes]
    more = "Drive again for more views" if found.rig else "Take more pictures"
    lines += [f"{more} {text}." for text in findings.advice]
    return "\n".join(lines)


def _lens_line(camera: str, learned: LearnedLens) -> str:
    lens, fx = learned.calibration, learned.calibration.K[0, 0]
    focal = f"+- {learned.focal_sigma * fx:.1f}" if learned.focal_sigma else "as given"
    readout = "" if lens.readout_s is None else f", readout {1000 * lens.readout_s:.1f} ms"
    return f"Lens{f' of {camera}' * bool(camera)}: {lens.model}, f {fx:.1f} {focal}{readout}."
