"""A function traced in float64, rewritten to compute in float32."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, new_jaxpr_eqn, primitives

from hetjax.engine.runtime import internals

_NARROWER = {np.dtype(np.float64): np.dtype(np.float32), np.dtype(complex): np.dtype(np.complex64)}
_RANGE, _WIDE = np.finfo(np.float32), np.finfo(np.float64)


def _limits(info: Any) -> list[float]:
    eps, tiny, most = float(info.eps), float(info.tiny), float(info.max)
    functions = [f(limit) for f in (math.sqrt, math.log) for limit in (eps, tiny, most)]
    return [1 - eps, 1 - eps / 2, 1 + eps, *functions, *(-number for number in functions)]


_LIMITS = dict(zip(_limits(_WIDE), _limits(_RANGE), strict=True))
_LOG_NDTR = {-20.0: -10.0, 8.0: 5.0}
"""The switch points of JAX's `log_ndtr`, in float64 and in float32."""


def retuned(value: Any, equation: Any) -> Any:
    """A number in an equation as it would be for float32, if it was chosen for float64: a multiple
    of the rounding error, as is the tolerance of `lstsq`, or some other limit of the type."""
    if np.ndim(value) or np.asarray(value).dtype != np.float64:
        return value
    number, trace = float(value), equation.source_info.traceback
    if 0 < abs(multiple := number / float(_WIDE.eps)) < 2**22 and (2 * multiple).is_integer():
        return np.float64(multiple * float(_RANGE.eps))
    if number in _LOG_NDTR and trace and any(f.function_name == "log_ndtr" for f in trace.frames):
        return np.float64(_LOG_NDTR[number])
    return np.float64(_LIMITS[number]) if number in _LIMITS else value


def _type(dtype: Any) -> Any:
    return _NARROWER.get(dtype, dtype) if isinstance(dtype, np.dtype) else dtype


def _aval(aval: Any) -> Any:
    return aval.update(dtype=_type(aval.dtype)) if hasattr(aval, "dtype") else aval


def _constant(value: Any, aval: Any) -> Any:
    """A constant rounded to float32, but not to zero or infinity, which it may guard against."""
    if _type(aval.dtype) == aval.dtype:
        return value
    value = np.asarray(value)
    if value.dtype.kind == "f":
        inside = np.sign(value) * np.clip(np.abs(value), _RANGE.tiny, _RANGE.max)
        value = np.where(np.isinf(value), value, inside)
    return value.astype(_type(aval.dtype))


def _stays_wide(equation: Any) -> bool:
    """Whether an equation stays in float64: random draws, bit casts and callbacks do."""
    name, types = equation.primitive.name, [getattr(v.aval, "dtype", int) for v in equation.invars]
    drawing = name == "jit" and any(jnp.issubdtype(each, jax.dtypes.prng_key) for each in types)
    return drawing or name == "bitcast_convert_type" or "callback" in name


class _Narrowing:
    """Rewrites jaxprs, each only once however often it is called."""

    def __init__(self) -> None:
        self._narrowed = functools.cache(self._jaxpr)

    def parameter(self, value: Any) -> Any:
        if hasattr(value, "eqns"):
            return self._narrowed(value)
        if isinstance(value, tuple) and any(hasattr(v, "eqns") for v in value):
            return getattr(type(value), "_make", tuple)(map(self.parameter, value))
        return _type(value)

    def _jaxpr(self, given: Any) -> Any:
        jaxpr, constants = internals.opened(given)
        variables, equations = dict[Any, Any](), []

        def narrow(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return Literal(_constant(atom.val, atom.aval), _aval(atom.aval))
            if atom not in variables:
                variables[atom] = Var(_aval(atom.aval))
            return variables[atom]

        def wide(atom: Any) -> Any:
            return narrow(atom) if _aval(atom.aval) == atom.aval else Var(atom.aval)

        def convert(source: Any, target: Any) -> None:
            if source.aval == target.aval:
                return
            settings = {"new_dtype": target.aval.dtype, "weak_type": False, "sharding": None}
            primitive = primitives.convert_element_type_p
            equations.append(new_jaxpr_eqn([source], [target], primitive, settings, set()))

        for equation in jaxpr.eqns:
            if _stays_wide(equation):
                inputs = list(map(wide, equation.invars))
                outputs = list(map(wide, equation.outvars))
                for original, twin in zip(equation.invars, inputs, strict=True):
                    convert(narrow(original), twin)
                equations.append(equation.replace(invars=inputs, outvars=outputs))
                for original, twin in zip(equation.outvars, outputs, strict=True):
                    convert(twin, narrow(original))
                continue
            settings = {name: self.parameter(value) for name, value in equation.params.items()}
            if equation.primitive.name == "dot_general":  # or a GPU rounds its factors to ten bits
                settings["precision"] = (jax.lax.Precision.HIGHEST,) * 2
            tuned = (
                Literal(retuned(a.val, equation), a.aval) if isinstance(a, Literal) else a
                for a in equation.invars
            )
            inputs, outputs = list(map(narrow, tuned)), list(map(narrow, equation.outvars))
            equations.append(equation.replace(invars=inputs, outvars=outputs, params=settings))
        groups = jaxpr.constvars, jaxpr.invars, jaxpr.outvars
        constvars, invars, outvars = (list(map(narrow, group)) for group in groups)
        made = Jaxpr(constvars, invars, outvars, equations, jaxpr.effects, jaxpr.debug_info)
        if not hasattr(given, "consts"):
            return made
        constants = [_constant(c, v.aval) for c, v in zip(constants, jaxpr.constvars, strict=True)]
        return type(given)(made, constants) if jaxpr is not given else made.with_consts(constants)  # type: ignore[attr-defined]


def narrowed(function: Callable[..., Sequence[Any]]) -> Callable[..., tuple[Any, ...]]:
    """`function` of flat arrays, which it rounds first. It can be compiled, but transformed no
    further, since the rules for that are left as they were."""

    def single(*inputs: Any) -> tuple[Any, ...]:
        closed = _Narrowing().parameter(jax.make_jaxpr(function)(*inputs))
        rounded = [a.astype(t) if (t := _type(a.dtype)) != a.dtype else a for a in inputs]
        return tuple(internals.evaluate(*internals.opened(closed), *rounded))

    return single
