"""Fingerprints of programs that are the same in every process, for the keys of the disk cache."""

import dataclasses
import hashlib
import sys
from enum import Enum
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

_PLAIN = (type(None), bool, int, float, str, np.dtype, np.number, np.bool_)


class _Foreign(Exception):
    """Code that is not the package's own, so that a hash of its source does not stand for it."""


def _name(code: Any) -> str:
    """The qualified name of a class, or of a function that closes over nothing."""
    module, name = code.__module__ or "", code.__qualname__
    if module.partition(".")[0] not in ("hetjax", "builtins") or module not in sys.modules:
        raise _Foreign
    if "<" in name:  # a lambda or a local function, which its name does not identify
        raise _Foreign
    return f"{module}.{name}"


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return _name(type(value)), value.name
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, PyTreeDef):
        return _plain(value.node_data()), _plain(value.children())
    kind = _name(type(value))
    if isinstance(value, tuple | list):
        return kind, *map(_plain, value)
    if getattr(value, "lasting_name", None) is not None:
        return kind, _plain(value.lasting_name)
    if dataclasses.is_dataclass(value):
        return kind, *(_plain(getattr(value, each.name)) for each in dataclasses.fields(value))
    raise _Foreign


def described(value: Any) -> str | None:
    """Text that identifies a nest of plain values and of the package's own classes and functions;
    None if it holds anything else, such as a user's function. An object that holds functions can
    give a `lasting_name` to stand for them."""
    try:
        return repr(_plain(value))
    except _Foreign:
        return None


def described_trace(lowered: Any, module: str) -> str | None:
    """A hash of a `lowered` program with this text; None if that would not identify it."""
    if "callback" in module:  # an address in this process
        return None
    # The text leaves out arguments that are not read and, in newer versions of JAX, constants.
    inputs = [(each.shape, str(each.dtype)) for each in jax.tree.leaves(lowered.args_info)]
    try:
        read = sorted(lowered._lowering.compile_args["kept_var_idx"])
        digest = hashlib.sha256(repr((inputs, read)).encode() + module.encode())
        for constant in lowered._lowering.const_args:
            digest.update(np.asarray(constant).tobytes())
    except (AttributeError, KeyError, TypeError):
        return None
    return digest.hexdigest()
