"""Fast DDS settings for the nodes that carry images.

By default Fast DDS passes messages through 512 kB of the sender's shared memory, and a 720p colour
frame is five times that: best-effort frames never arrive, and reliable ones stall.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

_SOCKET_BYTES, _SEGMENT_BYTES = 4 * 2**20, 8 * 2**20
_HUMBLE, _KILTED = 3, 9  # their versions of rclpy
# The first is read from Kilted on, and the second before.
_FILE_VARIABLES = ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE")
_USERS_CHOICES = (
    *_FILE_VARIABLES,
    "FASTDDS_BUILTIN_TRANSPORTS",
    "FASTDDS_ENVIRONMENT_FILE",
    "ROS_DISCOVERY_SERVER",
    "ROS2_EASY_MODE",
)

_PROFILE = """<?xml version="1.0"?>
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>shm</transport_id><type>SHM</type><segment_size>{segment}</segment_size>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>udp</transport_id><type>UDPv4</type>{buffer}
      <maxInitialPeersRange>32</maxInitialPeersRange>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="images" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>shm</transport_id><transport_id>udp</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>{locators}
    </rtps>
  </participant>
</profiles>
"""
# A receiver cannot enlarge the sender's segment, but it can ask to be sent to over UDP.
_RECEIVE_BY_UDP = {
    "buffer": f"<receiveBufferSize>{_SOCKET_BYTES}</receiveBufferSize>",
    "locators": "<defaultUnicastLocatorList><locator><udpv4/></locator>"
    "</defaultUnicastLocatorList>",
}


def socket_holds_a_frame() -> bool:
    with suppress(OSError, ValueError):
        return int(Path("/proc/sys/net/core/rmem_max").read_text()) >= _SOCKET_BYTES
    return False


def _rclpy_major() -> int:
    try:
        return int(metadata.version("rclpy").split(".")[0])
    except metadata.PackageNotFoundError:
        return _HUMBLE


def image_environment(folder: str, receiving: bool) -> dict[str, str]:
    """Variables that name a profile, written in `folder`. A user's own settings are left alone."""
    chosen = any(map(os.environ.get, _USERS_CHOICES)) or any(Path().glob("DEFAULT_FAST*.xml"))
    major = _rclpy_major()
    # On Humble, ROS_LOCALHOST_ONLY confines only the transports that ROS itself adds.
    if chosen or (major <= _HUMBLE and os.environ.get("ROS_LOCALHOST_ONLY") == "1"):
        return {}
    by_udp = receiving and socket_holds_a_frame()
    options = _RECEIVE_BY_UDP if by_udp else dict.fromkeys(_RECEIVE_BY_UDP, "")
    file = Path(folder, "receiving.xml" if receiving else "sending.xml")
    file.write_text(_PROFILE.format(segment=_SEGMENT_BYTES, **options))
    return {_FILE_VARIABLES[major < _KILTED]: str(file)}


@contextmanager
def room_for_images(receiving: bool) -> Iterator[None]:
    """Create the node within this."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(image_environment(folder, receiving))
        yield
