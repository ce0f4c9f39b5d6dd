"""The base class of records that JAX can pass into compiled code."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, dataclass_transform

from jax.tree_util import register_dataclass


def static(*, default: Any = MISSING) -> Any:
    """A field that is structure, which compiled code is cached by. Any other field is traced."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
class Pytree:
    """Every subclass is made a frozen dataclass, and registered as a pytree. Compiled code does not
    see any fields that it names as `host_only`, which must have defaults."""

    def __init_subclass__(cls, host_only: tuple[str, ...] = ()) -> None:
        record: Any = dataclass(frozen=True)(cls)
        seen = [f for f in fields(record) if f.name not in host_only]
        structure = [f.name for f in seen if f.metadata.get("static")]
        traced = [f.name for f in seen if f.name not in structure]
        register_dataclass(cls, traced, structure, host_only)
