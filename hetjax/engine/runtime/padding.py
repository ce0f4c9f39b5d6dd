"""Padding arrays to a few standard sizes, so that nearby sizes share compiled code."""

import math

import numpy as np

SMALL_UP_TO = 2**15
"""With up to this many rows a single fit runs far quicker than it compiles."""

WIDEST = 128
_WIDTHS = (6, 12, 24, 40, 64, 96, WIDEST)


def padded_size(count: int, tight: bool, least: int = 512) -> int:
    """The standard size that `count` rows are padded to.

    Small single fits run in no time, so they share a few generous sizes, from `least` up. Where
    run time matters the sizes are `tight`, four to each doubling.
    """
    power = 1 << max(count - 1, 1).bit_length()
    if not tight and count <= SMALL_UP_TO:
        return max(power, least)
    step = max(power // 8, 8)
    return -(-count // step) * step


def pad_rows(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """`array` lengthened with copies of its first row, on which any density is well defined."""
    shape = (*array.shape[:axis], size, *array.shape[axis + 1 :])
    # JAX uses host memory without copying it if it starts on a 64-byte boundary.
    buffer = np.empty(math.prod(shape) * array.itemsize + 64, np.uint8)
    skip = -buffer.ctypes.data % 64
    padded = buffer[skip : skip + len(buffer) - 64].view(array.dtype).reshape(shape)
    source, target = np.swapaxes(array, 0, axis), np.swapaxes(padded, 0, axis)
    target[: len(source)] = source
    target[len(source) :] = source[0] if len(source) else 1
    return padded


def padded_width(count: int, least: int) -> int:
    """The standard width, from `least` up, that a small single fit's design of `count` columns is
    padded to. A very wide one keeps its own."""
    return next((width for width in _WIDTHS if width >= max(count, least)), count)


def pad_zeros(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`array` in the leading corner of zeros of a larger `shape`."""
    if array.shape == shape:
        return array
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
