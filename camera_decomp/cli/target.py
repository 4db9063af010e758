"""camera-decomp target: the PDF to print, and the YAML that describes it."""

import argparse
from pathlib import Path
from typing import Any

import yaml

from ..formats.files import replacing
from ..vision.target import corner_target
from ..vision.target_file import target_document
from .common import note


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser("target", help="write the printable target and its description")
    parser.add_argument("--paper", type=str.lower, choices=("a4", "letter"), default="a4")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("corner_target.pdf"),
        metavar="FILE",
        help="the PDF, or a folder for it; the YAML goes beside it (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..vision.printing import corner_pdf  # reportlab is slow to import, and needed only here

    output = arguments.output / "corner_target" if arguments.output.is_dir() else arguments.output
    stem = output.with_suffix("") if output.suffix.lower() in (".pdf", ".yaml") else output
    document = target_document(corner_target())
    text = "# camera_decomp target. Lengths are in metres.\n"
    text += yaml.safe_dump(document, sort_keys=False, default_flow_style=None)
    with replacing(f"{stem}.pdf", binary=True) as pdf:
        pdf.write(corner_pdf(arguments.paper))
    print(f"{stem}.pdf")
    description = Path(f"{stem}.yaml")
    if description.is_file() and description.read_bytes() != text.encode():
        note(f"{description} is kept, since it is not the printed target: delete it to renew it")
        return 0
    with replacing(description) as file:
        file.write(text)
    print(description)
    return 0
