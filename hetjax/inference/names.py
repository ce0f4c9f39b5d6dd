"""Parameter names: paths for the numbers in a pytree, and reading values given by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hetjax.engine.parameters.space import Space, representatives
from hetjax.engine.runtime.compiled import is_traced
from hetjax.engine.runtime.control_flow import namespace
from hetjax.errors import InputError, listing, suggestion


def _squeezed(name: Any) -> str:
    """A name without spaces, since formulas are respaced in column names, as in "I(x ** 2)"."""
    return str(name).replace(" ", "")


def as_names(names: Any) -> list[Any]:
    if not isinstance(names, Iterable):
        raise InputError(f"Expected a parameter's name, or a list of names; got {names!r}.")
    return [names] if isinstance(names, str) else list(names)


class Names:
    """A path for each entry of a space's flat vector, as in "coef.days", "nu" or "beta[2]".

    Args:
        space: The parameters.
        keys: Each leaf's path, in the space's order.
        labels: Names for the entries of any leaves that have them, by key. A matrix has those
            of its rows: "a" is then a diagonal entry, and "a,b" another.
        terms: For such leaves, the entries that make up each term of the formula.

    Attributes:
        constants: For any leaves, what a single number given for them is multiplied by.
        hidden: The positions of what tables leave out unless it is named: the insides of smooths.
    """

    def __init__(
        self,
        space: Space,
        keys: Sequence[str],
        labels: Mapping[str, Sequence[str]] | None = None,
        terms: Mapping[str, Mapping[str, Sequence[int]]] | None = None,
    ) -> None:
        self.paths: list[str] = []
        self.short: list[str] = []
        self.leaves: dict[str, np.ndarray] = {}
        self._index: dict[str, int] = {}
        self.labels, self.constants = labels or {}, dict[str, np.ndarray]()
        self.terms, self.hidden = terms or {}, set[int]()
        for key, (_, part, entries) in zip(keys, space.leaves(), strict=True):
            owners = np.append(space.owners[part], -1)
            self.leaves[key] = np.asarray(owners[entries])
            places = [",".join(map(str, place)) for place in np.ndindex(entries.shape)]
            short = paths = numbered = [f"{key}[{place}]" if place else key for place in places]
            if labels and key in labels and entries.shape == (len(labels[key]),) * 2:
                pairs = [b if a == b else f"{b},{a}" for a in labels[key] for b in labels[key]]
                paths = [f"{key}.{pair}" for pair in pairs]
                short = [path.partition(".")[2] for path in paths]
                self._add(numbered, self.leaves[key])
            elif labels and key in labels:
                short, paths = list(labels[key]), [f"{key}.{label}" for label in labels[key]]
            self._add(paths, self.leaves[key])
            self.paths += [paths[i] for i in representatives(entries)]
            self.short += [short[i] for i in representatives(entries)]
        self._terms = {
            (key, term): self.leaves[key][list(columns)].tolist()
            for key, groups in (terms or {}).items()
            for term, columns in groups.items()
        }

    def _add(self, paths: Sequence[str], places: np.ndarray) -> None:
        pairs = zip(paths, places.ravel().tolist(), strict=True)
        self._index |= {path: place for path, place in pairs if place >= 0}

    def aliases(self, index: int) -> list[str]:
        """Every path of one number."""
        return [path for path, place in self._index.items() if place == index]

    def _only(self, name: str, matches: Mapping[str, Any]) -> Any:
        if len(matches) > 1:
            raise InputError(f"{name!r} is ambiguous: write one of {listing(matches)}.")
        return next(iter(matches.values()))

    def index(self, name: Any) -> int:
        """The position of one number, from its path or a bare name that is unambiguous."""
        if isinstance(name, str) and name in self._index:
            return self._index[name]
        wanted = _squeezed(name)
        bare = {
            path: i
            for path, i in self._index.items()
            if wanted in map(_squeezed, (path, path.partition(".")[2]))
        }
        if bare:
            return int(self._only(name, bare))
        if isinstance(name, str) and name in self.leaves:
            inside = [self.paths[i] for i in np.unique(self.leaves[name]) if i >= 0]
            if len(inside) == 1:
                return self._index[inside[0]]
            raise InputError(f"{name!r} holds several numbers; name one of {listing(inside)}.")
        hint = suggestion(name, dict.fromkeys(self.paths + self.short))
        if name == "sigma" and "scale_coef" in self.leaves:
            hint = "The scale is set by 'scale_coef', as in 'scale_coef.Intercept'."
        if str(name).startswith(("sd.", "cor.")):
            hint = (
                "Only confint and profile know 'sd' and 'cor', as in 'sd.g.x' and 'cor.g.x,z'. "
                "Elsewhere name a variance or covariance in 'varcomp'."
            )
        raise InputError(f"There is no parameter {name!r}. {hint}")

    def indices(self, names: str | Sequence[str]) -> list[int]:
        """The positions of some numbers, whole entries of `params`, or terms of a formula."""
        positions: list[int] = []
        for name in as_names(names):
            below = [a for k, a in self.leaves.items() if k == name or k.startswith(f"{name}.")]
            terms = {f"{k}.{t}": i for (k, t), i in self._terms.items() if name in (t, f"{k}.{t}")}
            if below:
                positions += [int(i) for leaf in below for i in np.unique(leaf) if i >= 0]
            elif terms and name not in self._index:
                positions += self._only(name, terms)
            else:
                positions.append(self.index(name))
        return list(dict.fromkeys(positions))

    def shown(self, names: str | Sequence[str] | None) -> list[int]:
        """The `indices` of some names, or of all, without any that are `hidden` among others."""
        if names is None:
            return [i for i in range(len(self.paths)) if i not in self.hidden]
        named = (
            self.indices([n for n in as_names(names) if n not in self.terms]) if self.hidden else []
        )
        return [i for i in self.indices(names) if i in named or i not in self.hidden]

    def read(self, role: str, given: Any, prefix: str = "") -> np.ndarray:
        """Flat values from a dict by name, nested or not; NaN where it gives none. They are traced
        if any that it gives are."""
        values: Any = np.full(len(self.paths), np.nan)
        if given is None:
            return values
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f'{role} must be a dict such as {{"{self.paths[0]}": 1.0}}.')
        for key, value in given.items():
            name = f"{prefix}{key}"
            if isinstance(value, list | tuple) and f"{name}.0" in self.leaves:
                value = dict(enumerate(value))
            labelled = isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
            if isinstance(value, Mapping) or labelled:
                inner = self.read(role, value, f"{name}.")
                values = namespace(values, inner).where(inner != inner, values, inner)
            else:
                values = self._assigned(values, role, name, value)
        return values

    def _assigned(self, values: Any, role: str, name: str, value: Any) -> Any:
        where = self.leaves[name] if name in self.leaves else np.asarray(self.index(name))
        xp = jnp if is_traced(value) else np
        if xp is jnp and role not in ("start", "params"):
            raise InputError(f"{role} cannot be traced; pass {name!r} as a plain number.")
        labels = list(self.labels.get(name, ()))
        if (
            labels
            and isinstance(value, pd.DataFrame)
            and not isinstance(value.index, pd.RangeIndex)
        ):
            if any(sorted(map(str, axis)) != sorted(labels) for axis in value.axes):
                raise InputError(f"{role} for {name!r} must be labelled {listing(labels)}.")
            value = value.loc[labels, labels]
        try:
            array = xp.asarray(value, float)
            array = array if array.ndim else array * self.constants.get(name, 1.0)
            array = xp.broadcast_to(array, where.shape)
        except (TypeError, ValueError):
            wanted = f"numbers of shape {where.shape}" if where.ndim else "one number"
            raise InputError(f"{role} for {name!r} must be {wanted}; got {value!r}.") from None
        if xp is np and np.nan_to_num(array[where < 0]).any():
            raise InputError(f"{role} for {name!r} must be zero between uncorrelated effects.")
        kept = np.flatnonzero(where >= 0)
        where, array = np.ravel(where)[kept], array.ravel()[kept]
        if namespace(values, array) is jnp:
            return jnp.asarray(values).at[where].set(array)
        values[where] = array
        if not np.allclose(values[where], array, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(f"{role} for {name!r} must be symmetric.")
        if role == "fixed" and np.isnan(array).all():
            raise InputError(f"fixed gives {name!r} no value.")
        return values
