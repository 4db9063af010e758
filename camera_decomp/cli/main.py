"""Entry point: picks the subcommand and turns refusals into exit codes."""

import argparse
import os
import sys
from collections.abc import Sequence

from ..geometry.errors import CameraDecompError

# Each module has register(subparsers), which sets `run`: a function from arguments to exit code.
COMMANDS: tuple = ()


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="camera-decomp", description="Camera pose and skew, with no calibration step."
    )
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.register(subparsers)
    arguments = parser.parse_args(argv)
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
