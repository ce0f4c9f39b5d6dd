"""The random effects of a joint model: which of them its parts share, and which correlate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.api.formula import composed
from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.definition import Definition
from hetjax.design.terms.random_effects import GroupingFactor, block_diagonal
from hetjax.errors import InputError, listing, suggestion
from hetjax.models.composed.composite import Reading
from hetjax.models.composed.custom import Custom
from hetjax.models.composed.effects import Effects, Reads


class Take(NamedTuple):
    """Some columns of one of the joint model's grouping factors."""

    factor: str
    first: int
    stop: int


def union(what: str, levels: Sequence[pd.Index]) -> pd.Index:
    """All the labels of some parts, in the order that they have if that is the same."""
    whole = levels[0]
    for own in levels[1:]:
        if whole.nlevels != own.nlevels or not own.isin(whole).any():
            raise InputError(
                f"The parts have no level of {what!r} in common: one has {listing(whole[:2])}, and "
                f"another {listing(own[:2])}."
            )
        whole = whole if own.isin(whole).all() else whole.union(own)
    return whole


def _is_plain(part: Definition) -> bool:
    """Whether a part has effects that lose nothing by joining the others' integral."""
    if not isinstance(part, FormulaDefinition) or part.rule or part.specification.tails is not None:
        return False
    return bool(part.factors) and all(f.coding and not f.related for f in part.factors.values())


def _is_bare(index: pd.Index | None) -> bool:
    """Whether an index only counts rows."""
    return isinstance(index, pd.RangeIndex) and not index.name


class Links:
    """The effects of all the parts that are integrated together.

    Attributes:
        factors: The joint model's own. One that is correlated across parts has its bare name, and
            any other is named like "part.factor".
        keys: For each of those, the keys of its G in `params`.
        takes: By part, and by its factor or the key of its `params`, the effects that it takes.
        ties: The entries of `shared` that are about parameters.
    """

    def __init__(
        self, parts: dict[str, Definition], shared: Any, correlated: Any, apart: bool
    ) -> None:
        """If the parts are to stay `apart`, none are integrated together."""
        self._parts, self.ties = parts, dict[str, str]()
        self.factors, self.keys = dict[str, GroupingFactor](), dict[str, tuple[str, ...]]()
        self.takes: dict[str, dict[str, Take]] = {}
        formulas = {k: p for k, p in parts.items() if isinstance(p, FormulaDefinition)}
        own = {f"{k}.{name}": (k, name) for k, part in formulas.items() for name in part.factors}
        correlated = [correlated] if isinstance(correlated, str) else list(correlated or ())
        if not isinstance(shared := shared or {}, Mapping):
            raise InputError('shared must be a dict such as {"b.coef.x": "a.coef.x"}.')
        followers = {k: v for k, v in shared.items() if v in own or v in correlated}
        self.ties = {k: v for k, v in shared.items() if k not in followers}
        if apart and (followers or correlated):
            raise InputError(
                "Parts that share or correlate random effects have no terms of their own for "
                "combine or by. Join them first, and make that joint model one of the parts."
            )
        found: dict[str, Take] = {}
        for name in correlated:
            members = [path for path, (_, k) in own.items() if k == name and path not in followers]
            found |= self._correlate(name, {path: own[path][0] for path in members}, own)
        named = {own[path][0] for path in (*found, *followers, *followers.values()) if path in own}
        linked = [k for k, p in formulas.items() if k in named or (_is_plain(p) and not apart)]
        for path, (part, name) in own.items():
            if part in linked and path not in found and path not in followers:
                self.factors[path] = replace(parts[part].factors[name], name=path)
                self.keys[path] = part, "varcomp", name
                found[path] = Take(path, 0, len(self.factors[path].columns))
        for follower, owner in followers.items():
            if owner not in found:
                raise InputError(f"{owner!r} is itself shared. Name the effects that it follows.")
            self._follow(str(follower), found[owner], follower in own)
        for path, take in found.items():
            if path in own:
                self.takes.setdefault(own[path][0], {})[own[path][1]] = take
        self._unite_levels()

    def _correlate(self, name: str, members: dict[str, str], own: Any) -> dict[str, Take]:
        """Make one factor of some parts' factors, which are given by path."""
        if len(members) < 2:
            hint = suggestion(name, {factor for _, factor in own.values()} - {name})
            raise InputError(f"correlated names {name!r}, which two parts must have. {hint}")
        factors = {part: self._parts[part].factors[name] for part in members.values()}
        if any(factor.structure for factor in factors.values()):
            raise InputError(f"{name!r} has a covariance structure, so it cannot be correlated.")
        columns = tuple(f"{part}.{column}" for part, f in factors.items() for column in f.columns)
        root = block_diagonal([factor.root for factor in factors.values()])
        merged: Any = {"columns": columns, "blocks": (len(columns),), "root": root}
        self.factors[name] = replace(next(iter(factors.values())), **merged)
        self.keys[name] = "varcomp", name
        ends = np.cumsum([0, *(len(factor.columns) for factor in factors.values())]).tolist()
        takes = {path: Take(name, *ends[j : j + 2]) for j, path in enumerate(members)}
        return takes | {name: Take(name, 0, len(columns))}

    def _follow(self, path: str, take: Take, is_factor: bool) -> None:
        name, _, key = path.partition(".")
        part, width = self._parts.get(name), take.stop - take.first
        if part and is_factor:
            shape: tuple[int, ...] = (0, len(part.factors[key].columns))
        elif (
            part
            and isinstance(part.objective, Custom)
            and key in part.names.leaves.keys() & part.row_labels
        ):
            shape = part.names.leaves[key].shape
        else:
            raise InputError(
                f"{path!r} cannot take random effects. Name a formula's grouping factor, or an "
                'entry of your own model\'s init, as in "part.name".'
            )
        if not shape or shape[1:] not in ((width,), () if width == 1 else None):
            raise InputError(
                f"{path!r} must have {width} effect(s) a level, as {take.factor!r} gives."
            )
        self.takes.setdefault(name, {})[key] = take

    def _labels(self, name: str, key: str) -> pd.Index | None:
        """Those of a part's levels, or of the rows of its entry of `init`, if it has any."""
        part = self._parts[name]
        if isinstance(part, FormulaDefinition):
            return part.factors[key].levels
        labels = part.row_labels.get(key)
        return None if _is_bare(labels) else labels

    def _unite_levels(self) -> None:
        for name, factor in self.factors.items():
            takers = [(p, k) for p, own in self.takes.items() for k in own if own[k].factor == name]
            labels = [own for each in takers if (own := self._labels(*each)) is not None]
            self.factors[name] = replace(factor, levels=union(name, [factor.levels, *labels]))

    def _codes(self, name: str, key: str) -> np.ndarray:
        """Where a part's own levels or rows lie among the joint model's levels."""
        levels, labels = self.factors[self.takes[name][key].factor].levels, self._labels(name, key)
        if labels is not None:
            return levels.get_indexer(labels)
        if (count := len(self._parts[name].names.leaves[key])) != len(levels):
            raise InputError(
                f"'{name}.{key}' has {count:,} rows, but its effects have {len(levels):,} levels. "
                "Give it a row for each in sorted order, or as a DataFrame labelled by level."
            )
        return np.arange(count)

    def check_order(self, name: str, data: Any) -> None:
        """Refuse data for a user's likelihood whose labels show that their rows are not in the
        order of the effects that it takes."""
        if isinstance(self._parts[name], FormulaDefinition):
            return
        for key, take in self.takes.get(name, {}).items():
            rows, given = self._labels(name, key), []
            rows = self.factors[take.factor].levels if rows is None else rows
            if isinstance(data, Mapping | pd.DataFrame):
                names = rows.name, take.factor.rpartition(".")[2]
                given = [np.asarray(data[k]) for k in names if k in data and np.ndim(data[k]) == 1]
            index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
            if not given and index is not None and not _is_bare(index):
                given = [index]
            for labels in (pd.Index(own) for own in given[:1] if len(own) == len(rows)):
                if labels.is_unique and labels.isin(rows).all() and (labels != rows).any():
                    raise InputError(
                        f"The data of {name!r} have their rows in the order {listing(labels[:3])}, "
                        f"but those of '{name}.{key}' are for {listing(rows[:3])}. Sort the data, "
                        f"or label {key!r} in their order."
                    )

    def joined(self) -> tuple[Effects, dict[str, tuple[Any, tuple[tuple[int, int, int], ...]]]]:
        """The effects; and for each part that takes any, its model given them and their columns."""
        names, reads, models = list(self.factors), [], {}
        for name, part in ((k, p) for k, p in self._parts.items() if k in self.takes):
            model: Any
            if isinstance(part, FormulaDefinition):
                model = composed.conditional(part.specification, part.design, "Sharing effects")
                pairs = zip(keys := model.factors, model.codes, strict=True)
                model = replace(model, codes=tuple(self._codes(name, k)[c] for k, c in pairs))
                series = composed.series_of(part.design)
            else:
                keys, custom = tuple(self.takes[name]), part.template.objective
                shapes = tuple(part.names.leaves[key].shape for key in keys)
                model = Reading(custom, keys, shapes, tuple(self._codes(name, k) for k in keys))  # type: ignore[arg-type]
                if len({len(codes) for codes in model.codes}) > 1:
                    raise InputError(f"{listing(keys)} of {name!r} must have equally many rows.")
                series = np.arange(len(model.codes[0]))
            takes = [self.takes[name][key] for key in keys]
            places = tuple((names.index(take.factor), take.first, take.stop) for take in takes)
            reads.append(
                Reads(series, [(j, c) for (j, *_), c in zip(places, model.codes, strict=True)])
            )
            models[name] = model, places
        groupings = [composed.grouping(f, self.keys[name]) for name, f in self.factors.items()]
        return Effects.of(groupings, reads) if reads else Effects((), None, (), 0, ()), models
