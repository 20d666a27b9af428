"""Sizes past which an input is refused unread. Each is well above real use."""

MAX_VOXELS_PER_AXIS = 8192
MAX_VOLUMES = 10_000
MAX_IMAGE_VALUES = 2**35  # 128 GiB in float32
MAX_HEADER_BYTES = 2**27  # a NIfTI header with its extensions
MAX_EXTENSIONS = 10_000  # one for each volume
MAX_TEXT_BYTES = 2**22
MAX_JSON_DEPTH = 32
MAX_BVALUE = 200_000  # s/mm²
