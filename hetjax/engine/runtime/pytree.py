"""The base class of records that JAX can pass into compiled code."""

from dataclasses import MISSING, dataclass, field
from typing import Any, dataclass_transform

from jax.tree_util import register_dataclass


def static(*, default: Any = MISSING) -> Any:
    """A field that is structure, which compiled code is cached by. Any other field is traced."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, field))
class Pytree:
    """Every subclass is made a frozen dataclass, and registered as a pytree."""

    def __init_subclass__(cls) -> None:
        register_dataclass(dataclass(frozen=True)(cls))
