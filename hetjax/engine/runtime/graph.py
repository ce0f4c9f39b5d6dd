"""Traced functions (jaxprs) with their constants lifted out, hashed and analysed uncompiled.

Users' functions are traced anew for every study, since what they close over may have changed.
Compiled code is then found by the trace's structure, so cells that differ only in numbers share it.
"""

import hashlib
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from hetjax import collector
from hetjax.engine.runtime import internals
from hetjax.engine.runtime.cost import inner_jaxprs
from hetjax.engine.runtime.float32 import retuned
from hetjax.engine.runtime.precision import is_single

_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


def _bytes(value: Any) -> bytes:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _setting(primitive: str, name: str, value: Any) -> str:
    """Text for any other parameter. A rule for differentiating or batching changes no result. Of
    a callback nothing is known, so no two are taken for the same."""
    if primitive.startswith("custom_") and name != "num_consts":
        return ""
    if "callback" in primitive:
        return uuid.uuid4().hex
    if name == "impl":  # a generator of random numbers, whose repr has addresses
        return str(getattr(value, "name", value))
    return _bytes(value).hex() if isinstance(value, np.ndarray) else repr(value)


def _digest(closed: Any) -> bytes:
    if closed in _digests:
        return _digests[closed]
    jaxpr, constants = internals.opened(closed)
    digest, numbers = hashlib.sha256(), dict[Any, int]()

    def note(atoms: Sequence[Any]) -> None:
        for atom in atoms:
            if isinstance(atom, Literal):
                digest.update(_bytes(atom.val))
            else:
                digest.update(b"%d" % numbers.setdefault(atom, len(numbers)))
            digest.update(f"{getattr(atom.aval, 'dtype', '')}{np.shape(atom.aval)};".encode())

    note([*jaxpr.constvars, *jaxpr.invars])
    for constant in constants:
        digest.update(_bytes(constant))
    for equation in jaxpr.eqns:
        primitive = equation.primitive.name
        digest.update(primitive.encode())
        for name, value in equation.params.items():
            within = b"".join(map(_digest, inner_jaxprs(value)))
            digest.update(within or _setting(primitive, name, value).encode())
        note([*equation.invars, *equation.outvars])
    note(jaxpr.outvars)
    return _digests.setdefault(closed, digest.digest())


def _lifted(jaxpr: Any, values: list[Any]) -> tuple[Any, list[Any]]:
    """A jaxpr that takes its constants, and the outermost floats written in it, as arguments."""
    taken = list(jaxpr.constvars)

    def lift(atom: Any, equation: Any) -> Any:
        dtype = atom.aval.dtype if isinstance(atom, Literal) else None  # type: ignore[attr-defined]
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
            return atom
        values.append(np.asarray(retuned(atom.val, equation) if is_single() else atom.val, dtype))
        taken.append(Var(atom.aval))
        return taken[-1]

    equations = [each.replace(invars=[lift(v, each) for v in each.invars]) for each in jaxpr.eqns]
    about = jaxpr.debug_info._replace(arg_names=None)
    inputs = [*taken, *jaxpr.invars]
    return Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, about), values


@dataclass(frozen=True, eq=False)
class Graph:
    """A function of flat arrays: first its `constants`, and then its own arguments.

    Graphs are equal if they compute the same function of those.
    """

    jaxpr: Any
    constants: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Sequence[Any]], *shapes: Any) -> "Graph":
        """Trace `function`, which returns a list of arrays."""
        with collector.paused():
            return cls(*_lifted(*internals.trace(function, *shapes)))

    @property
    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the constants and the arguments."""
        return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in self.jaxpr.invars]

    @property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in self.jaxpr.outvars]

    def without_last(self, count: int) -> "Graph":
        jaxpr, about = self.jaxpr, self.jaxpr.debug_info._replace(result_paths=None)
        results = jaxpr.outvars[: len(jaxpr.outvars) - count]
        return Graph(
            Jaxpr([], jaxpr.invars, results, jaxpr.eqns, jaxpr.effects, about), self.constants
        )

    def __call__(self, *inputs: Any) -> list[Any]:
        return internals.evaluate(self.jaxpr, [], *inputs)

    def __hash__(self) -> int:
        return hash(_digest(self.jaxpr))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and _digest(self.jaxpr) == _digest(other.jaxpr)

    def fingerprint(self) -> bytes:
        """A digest of the function together with its constants."""
        digest = hashlib.sha256(_digest(self.jaxpr))
        for constant in self.constants:
            digest.update(_bytes(constant))
        return digest.digest()

    def same_numbers(self, other: "Graph") -> bool:
        """Whether another trace of the same function has the same constants."""
        return list(map(_bytes, self.constants)) == list(map(_bytes, other.constants))

    def reached(self, position: int) -> list[bool]:
        """For each result, whether it may depend on the input at `position`."""
        seen = {self.jaxpr.invars[position]}
        for equation in self.jaxpr.eqns:
            if any(isinstance(var, Var) and var in seen for var in equation.invars):
                seen.update(equation.outvars)
        return [isinstance(var, Var) and var in seen for var in self.jaxpr.outvars]
