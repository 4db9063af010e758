"""Entry point: picks the subcommand and turns refusals into exit codes."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from ..geometry.errors import CameraDecompError
from ..ros.process.processes import use_one_thread


def main(argv: Sequence[str] | None = None) -> int:
    use_one_thread()
    from . import decompose, demo, localize, resect, survey, target, track

    parser = argparse.ArgumentParser(
        prog="camera-decomp", description="Camera pose and skew, with no calibration step."
    )
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in (demo, decompose, resect, track, localize, survey, target):
        command.register(subparsers)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="replace")
    try:
        code = arguments.run(arguments)
        sys.stdout.flush()
        return code
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (CameraDecompError, OSError) as error:
        print(f"camera-decomp: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
