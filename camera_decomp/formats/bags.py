"""ROS 1 and ROS 2 bags, streamed through the optional `rosbags` library."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..geometry.errors import CameraDecompError, MalformedInputError

_MAGIC = (b"#ROSBAG", b"\x89MCAP", b"SQLite format 3")


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return (
            (path / "metadata.yaml").is_file()
            or any(path.glob("*.mcap"))
            or any(path.glob("*.db3"))
        )
    with open(path, "rb") as file:
        return file.read(16).startswith(_MAGIC)


class Bag:
    """`topics` maps each topic that has messages to its type's last name, such as "Image"."""

    def __init__(self, reader: Any, path: Path) -> None:
        self._reader, self.path = reader, path
        used = [connection for connection in reader.connections if connection.msgcount]
        self.topics = {connection.topic: connection.msgtype.split("/")[-1] for connection in used}

    def count(self, topic: str) -> int:
        return sum(c.msgcount for c in self._reader.connections if c.topic == topic)

    def messages(self, *topics: str) -> Iterator[tuple[str, int, Any]]:
        """Topic, time of recording in nanoseconds, and message; None for one that is damaged."""
        wanted = [c for c in self._reader.connections if c.topic in topics]
        with _named_errors(self.path):
            for connection, time_ns, raw in self._reader.messages(wanted):
                try:
                    message = self._reader.deserialize(raw, connection.msgtype)
                except Exception:
                    message = None
                yield connection.topic, time_ns, message


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise CameraDecompError(
            f"{path}: reading a bag needs a library: pip install rosbags"
        ) from None
    with _named_errors(path):
        # Bags older than Iron carry no message definitions; those we read have not changed.
        reader = AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE))
        reader.open()
    try:
        yield Bag(reader, path)
    finally:
        reader.close()


@contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the library passes on the errors of each storage format
        raise MalformedInputError(
            f"{path}: the bag cannot be read ({error}): if its recording was cut short, "
            "run `ros2 bag reindex` or `rosbag reindex`"
        ) from None
