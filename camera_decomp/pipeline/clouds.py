"""Correspondences out of a sensor_msgs/PointCloud2, live or from a bag."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry.arrays import Array
from ..geometry.errors import MalformedInputError
from ..geometry.view import check_point_count

COORDINATE_FIELDS = ("x", "y", "z", "u", "v")
SIZE_FIELDS = ("image_width", "image_height")
# sensor_msgs/PointField's datatypes.
FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}


class Correspondences(NamedTuple):
    xyz: Array
    uv: Array
    image_size: tuple[int, int] | None

    @property
    def non_finite_rows(self) -> int:
        finite = np.isfinite(self.xyz).all(axis=1) & np.isfinite(self.uv).all(axis=1)
        return len(self.xyz) - int(np.count_nonzero(finite))


def has_correspondences(cloud: Any) -> bool:
    return {field.name for field in cloud.fields} >= set(COORDINATE_FIELDS)


def read_cloud(cloud: Any) -> Correspondences:
    """Fields may be in any order, with any padding and byte order."""
    count = cloud.width * cloud.height
    check_point_count(count)
    if count == 0:
        return Correspondences(np.empty((0, 3)), np.empty((0, 2)), None)
    fields = {field.name: field for field in cloud.fields}
    missing = [name for name in COORDINATE_FIELDS if name not in fields]
    if missing:
        raise MalformedInputError(
            f"the cloud lacks the field {', '.join(missing)}: it needs x y z and the pixel, u v"
        )
    row_bytes = cloud.width * cloud.point_step
    row_step = cloud.row_step if cloud.height > 1 else row_bytes
    if row_step < row_bytes:
        raise MalformedInputError("the cloud's row_step is too small: set it to width * point_step")
    needed = row_step * (cloud.height - 1) + row_bytes
    if len(cloud.data) < needed:
        raise MalformedInputError(
            f"the cloud is truncated ({len(cloud.data)} of {needed} bytes): check its publisher"
        )

    def column(name: str) -> Any:
        field = fields[name]
        kind = FIELD_TYPES.get(field.datatype)
        if kind is None or field.offset + int(kind[1]) > cloud.point_step:
            raise MalformedInputError(
                f"the cloud's field {name} has an unknown type or lies beyond point_step: "
                "use float32 or float64"
            )
        dtype = (">" if cloud.is_bigendian else "<") + kind
        shape, strides = (cloud.height, cloud.width), (row_step, cloud.point_step)
        return np.ndarray(shape, dtype, cloud.data, field.offset, strides).ravel()

    with np.errstate(invalid="ignore"):  # a signalling NaN
        table = np.array([column(name) for name in COORDINATE_FIELDS], dtype=float).T
    size = None
    if all(name in fields for name in SIZE_FIELDS):
        width, height = (column(name)[0] for name in SIZE_FIELDS)
        size = (int(width), int(height)) if 1 <= width < 2**31 and 1 <= height < 2**31 else None
    return Correspondences(table[:, :3], table[:, 3:], size)
