"""The target that a user named, for the nodes and the command line alike. Needs no ROS."""

from ..formats.documents import read_document
from ..geometry.errors import MalformedInputError
from ..vision.target import Target, corner_target
from ..vision.target_file import parse_target


def load_target(
    path: str, scale: float = 1.0, tag_family: str = "", tag_size_m: float = 0.0
) -> Target:
    """The target in the file at `path`, or the printed corner if `path` is empty."""
    if not 0.01 <= scale <= 100:
        raise MalformedInputError(f"the target's scale is {scale}: it must be from 0.01 to 100")
    target = parse_target(read_document(path), tag_family, tag_size_m) if path else corner_target()
    return target.scaled(scale)
