"""Each subject's fitted curve, over its data."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots.canvas import GUIDE, POINTS, axes, cloud, panels
from hetjax.design import copies
from hetjax.design.build import columns_read
from hetjax.design.data.groups import label_text
from hetjax.design.grid import coded_as_factor, is_number
from hetjax.errors import InputError, listing

_PANELS_UP_TO, _POINTS = 48, 40


def _varies(column: Any, codes: np.ndarray) -> bool:
    """Whether a column has several values in some group."""
    frame = pd.DataFrame(column)
    return not all(copies.is_nested(codes, pd.factorize(frame[k])[0]) for k in frame.columns)


def _chosen(model: Any, columns: dict[str, Any], term: Any) -> tuple[str, str]:
    """The column to plot along and the groups, from a `term` that may name either or both."""
    design, groups = model.design, copies.groupings(model.design)
    names = [] if term is None else [term] if isinstance(term, str) else list(term)
    by = next((name for name in names if name in groups), next(reversed(groups), ""))
    if not by or design.categories:
        raise InputError("This plot needs groups or series of rows, and a numeric response.")
    numbers = [k for k, c in columns.items() if is_number(c) and _varies(c, groups[by])]
    labels = {name for key in groups for name in key.split(":")}
    numbers = [name for name in numbers if name not in labels]
    along = [name for name in names if name != by] or numbers[:1]
    if len(along) != 1 or along[0] not in numbers:
        raise InputError(
            f"This plot needs a number that varies within {by!r}; the model reads "
            f"{listing(numbers) or 'none'}. "
            f"Its term names that, or one of {listing(groups)}, or is a list of both."
        )
    return along[0], by


def _curves(fit: Any, columns: dict[str, Any], along: str, by: str) -> tuple[Any, np.ndarray, Any]:
    """Points of each group's own curve and of the typical one: their groups, places and heights.
    The curves are smooth unless something else varies within a group."""
    model = result_of(fit).definition
    design, codes, x = model.design, model.design.groups(by)[0], columns[along].to_numpy(float)
    levels = {name: f.row_levels for name, f in design.own_effects.items() if f.coding}
    random = [name for name, own in levels.items() if copies.is_nested(codes, own)] or "zero"
    read = {name for e in design.encoders.values() for name in e.formula.columns} - {along}
    read |= set(model.specification.sources.values()) - {along}
    smooth = not any(_varies(columns[name], codes) for name in read) and "offset" not in model.data
    if smooth and not coded_as_factor(design, along, columns[along]):
        ends = pd.Series(x).groupby(codes).agg(["min", "max"]).to_numpy().T
        first = np.unique(codes, return_index=True)[1].repeat(_POINTS)
        codes, x = codes[first], np.linspace(ends[0], ends[1], _POINTS).T.ravel()
        new = {k: c.iloc[first].reset_index(drop=True) for k, c in columns.items()} | {along: x}
        return codes, x, [fit.predict(new, each)["mean"].to_numpy() for each in (random, "zero")]
    means = [fit.predict(None, each)["mean"].to_numpy() for each in (random, "zero")]
    order = np.lexsort((x, codes))
    return codes[order], x[order], [mean[design.rows.used][order] for mean in means]


def by_subject(ax: Any, fit: Any, term: Any, label: str | None) -> Any:
    """A panel for each group, with the curve of zero effects dashed. Many groups, or those drawn
    on a given `ax`, share one panel."""
    model = result_of(fit).definition
    design, data = model.design, model.data
    formulas = [encoder.formula for encoder in design.encoders.values()]
    names = columns_read(formulas, design.dependence, design.table)
    names += [*model.specification.sources.values(), *model.specification.density.latent.columns]
    asked = [term] if isinstance(term, str) else term or []
    names += [name for name in asked if name in design.table.names]
    columns = design.complete(dict.fromkeys(names))
    along, by = _chosen(model, columns, term)
    (groups, levels), (codes, at, (own, typical)) = (
        design.groups(by),
        _curves(fit, columns, along, by),
    )
    x, y = columns[along].to_numpy(float), data["y"] / data.get("trials", 1)
    response = "proportion" if "trials" in data else str(design.location.response)
    if ax is not None or len(levels) > _PANELS_UP_TO:
        from matplotlib.collections import LineCollection

        ax, faint = axes(ax), float(np.clip(4 / np.sqrt(len(levels)), 0.08, 0.9))
        colour = ax.plot([], [], label=label)[0].get_color()
        cloud(ax, x, y, None, "0.6")
        lines = np.split(np.column_stack([at, own]), np.flatnonzero(np.diff(codes)) + 1)
        ax.add_collection(
            LineCollection(lines, colors=colour, linewidths=0.8, alpha=faint, zorder=3)
        )
        ax.set(xlabel=along, ylabel=response)
        return ax
    every = panels(len(levels), along, response)
    for j, (panel, level) in enumerate(zip(every, levels, strict=True)):
        panel.plot(at[codes == j], typical[codes == j], **GUIDE)
        panel.plot(at[codes == j], own[codes == j], color="C0")
        panel.plot(x[groups == j], y[groups == j], color="0.2", **POINTS | {"markersize": 2.5})
        panel.set_title(label_text(level), size="small", pad=2)
    return every
