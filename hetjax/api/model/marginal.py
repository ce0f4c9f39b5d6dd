"""`hj.marginalize`: from a joint density to a log-likelihood."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from hetjax.api.model import arrays
from hetjax.engine.latent.finder import Finder, fingerprint
from hetjax.engine.latent.integration import WeightSums, accuracy
from hetjax.engine.latent.marginal import MISFIT, Call, Marginal, listener
from hetjax.engine.latent.points import read_rule, rule_to_check
from hetjax.engine.latent.structures import FOUND, packing
from hetjax.engine.runtime import internals
from hetjax.engine.runtime.compiled import call, effort_for, is_traced
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.runtime.internals import is_tracer
from hetjax.errors import InputError, listing, warn
from hetjax.inference.convergence.laplace_check import too_few, verdict


class MarginalLoglik(Marginal):
    """What `hj.marginalize` returns. Calling it and `mode` are pure, as `Model.objective` is."""

    _finder: Finder | None = None

    def __call__(self, params: Any, data: Any = None) -> Any:
        """The log-likelihood: one term per block if `joint` gives that, and else a scalar."""
        if hear := listener.get():
            hear(Call(self, params, data))
            if self._finder is not None:  # it may have no pattern yet
                return jax.numpy.zeros(())
        return self._run(Marginal._evaluate, params, data)

    def mode(self, params: Any, data: Any = None) -> Any:
        """The latent values at which the joint density peaks, shaped like `latent`.

        Example:
            >>> loglik = hj.marginalize(lambda p, u, y: -((y - u) ** 2 + p["k"] * u**2), [0.0, 0.0])
            >>> loglik.mode({"k": 1.0}, [3.0, -1.0]).round(2).tolist()
            [1.5, -0.5]
        """
        return self._run(Marginal._mode, params, data)

    def check_laplace(
        self, params: Any, data: Any = None, draws: int | None = None, seed: int | None = None
    ) -> pd.Series:
        """The error of Laplace's method at any `params`, as `Fit.check_laplace` reports it.

        Example:
            >>> loglik = hj.marginalize(lambda p, u, _: -(u**2) - p["k"] * u**4, [0.0])
            >>> print(loglik.check_laplace({"k": 1.0})["error"].round(2))
            0.26
        """
        if np.isnan(self(params, data)).any():
            raise InputError("The joint density is not finite at `latent`, or has no mode here.")
        given, rule = _as_arrays(params, data), rule_to_check(self.rule, draws, seed)

        def weight_sums(sets: Sequence[int]) -> WeightSums:
            return self._call(Marginal._weight_sums, (*given, self._draws(rule, sets)), "large")

        return checked(accuracy(weight_sums))

    def _run(self, method: Callable[..., Any], params: Any, data: Any) -> Any:
        traced = is_traced((params, data))
        given = (params, data) if traced else _as_arrays(params, data)
        closure = [] if traced else self._closure(*given)
        if traced or is_traced(closure):
            if self._finder is not None:
                self._finder.require_pattern()
            return method(self, *(given if traced else jax.tree.map(jax.numpy.asarray, given)))[0]
        self._version = hash((fingerprint(closure), self._find_pattern(*given)))
        result, wrong = self._call(method, given, effort_for((given, self._packing.start), 1))
        if any((each > MISFIT()).any() for each in wrong):
            raise InputError(self._mismatch(wrong))
        return result

    def _find_pattern(self, params: Any, data: Any) -> int:
        """Widen a pattern that is being found, to suit these numbers. Gives its count of edges."""
        if self._finder is None:
            return 0
        given = _as_arrays(params, data)
        if is_traced(closure := self._closure(*given)):
            return 0
        self._packing = self._finder.widened(
            self._packing, *given, fingerprint((closure, given[1]))
        )
        return self._finder.edges

    def _call(self, method: Callable[..., Any], given: Any, effort: Effort) -> Any:
        """Run `method`, compiling it anew if the numbers that `joint` closes over change."""
        return call(
            _apply, *given, effort=effort, marginal=self, method=method, version=self._version
        )

    def _closure(self, params: Any, data: Any) -> list[Any]:
        """The numbers that `joint` now reads from outside its arguments."""
        with jax.enable_x64(True):
            latent = self._packing.unpack(self._packing.start)
            jaxpr, constants = internals.trace(self._joint, params, latent, data)
        return constants + internals.literals(jaxpr)

    def _mismatch(self, wrong: Any) -> str:
        flagged = self._packing.unpack(tuple(each > MISFIT() for each in wrong))
        places = [
            f"latent{jax.tree_util.keystr(path)}{index.tolist()}"
            for path, leaf in jax.tree.leaves_with_path(flagged)
            for index in np.argwhere(leaf)[:4]
        ]
        return (
            f"The structure {self._packing.declared} is wrong for this density, as at "
            f"{listing(places[:4])}: values that it declares apart interact, or a block's term "
            "depends on another block. Declare a wider structure, or none."
        )

    def __repr__(self) -> str:
        name = getattr(self._joint, "__name__", "joint")
        return f"<hetjax marginal of {name} by {self.rule} at {id(self):#x}>"


def _apply(*args: Any, marginal: Marginal, method: Callable[..., Any], version: int) -> Any:
    return method(marginal, *args)


def _as_arrays(params: Any, data: Any) -> tuple[Any, Any]:
    return arrays.as_floats("params", params), arrays.as_data(data)


class LaplaceCheck(pd.Series):
    """The numbers from `check_laplace`, which print with their `verdict`."""

    @property
    def verdict(self) -> str:
        """A sentence on the error, which begins with "good", "fair", "poor" or "unknown"."""
        return verdict(self.to_dict())

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nVerdict: {self.verdict}"


def checked(result: dict[str, float]) -> pd.Series:
    """Label the numbers of `check_laplace`, and warn if too few draws were effective."""
    trouble = too_few(result)
    if trouble:
        warn(trouble)
    return LaplaceCheck(result, name="check_laplace")


def marginalize(
    joint: Callable[[Any, Any, Any], Any],
    latent: Any,
    structure: Any = None,
    integrate: Any = "laplace",
) -> MarginalLoglik:
    """Integrate latent values out of a joint log-density.

    The result is a `loglik(params, data)` like any other: maximise it, add it to others, batch
    it, differentiate it to any order, or use it inside another joint density. It is NaN where
    the joint density has no mode.

    Args:
        joint: `joint(params, u, data)`, written in JAX, with all its constants. It returns a
            scalar, or terms to add up. Quadrature and sampling over blocks need one term a block.
        latent: Where the search for the mode starts: an array, or a dict of arrays. Every value
            ranges over the whole real line.
        structure: Which values interact; by default all. "sparse" finds that from `joint`. Or
            declare it: `hj.Blocks()`, `hj.Banded(bandwidth)`, `hj.Factors(codes)`, or a matrix
            from scipy.sparse that is not zero where two values do, with a dict's arrays flattened
            in the order of their sorted keys. A wrong one raises an `InputError` in a fit or a
            direct call, and gives NaN inside compiled code.
        integrate: "laplace", `hj.Quadrature(nodes)` or `hj.Importance(draws, seed)`.

    Example:
        >>> import jax.scipy.stats as stats
        >>> def joint(p, u, y):
        ...     return stats.norm.logpdf(y, u, 1.0) + stats.norm.logpdf(u, 0.0, p["sd"])
        >>> loglik = hj.marginalize(joint, [0.0, 0.0], hj.Blocks())
        >>> fit = hj.maximize(loglik, {"sd": 1.0}, [3.0, -1.0], constraints={"sd": hj.positive})
        >>> print(fit.params["sd"].round(6))
        2.0
    """
    if not callable(joint):
        raise InputError("joint(params, u, data) must be a function.")
    if isinstance(latent, int) and latent:
        raise InputError(f"latent holds starting values, not their number: np.zeros({latent}).")
    with jax.ensure_compile_time_eval():
        shaped = jax.tree.map(_start, arrays.as_floats("latent", latent))
    loglik = MarginalLoglik(joint, packing(shaped, structure), read_rule(integrate, "laplace"))
    if loglik._packing.declared == FOUND:
        loglik._finder = Finder(joint, shaped)
    return loglik


def _start(leaf: Any) -> np.ndarray:
    """A starting value in NumPy; zeros if it is traced, since only its shape is then known."""
    return np.zeros(leaf.shape) if is_tracer(leaf) else np.array(leaf)
