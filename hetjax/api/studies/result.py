"""`Study`: the results of `hj.study`, as frames and plots."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.plots.results import measure_plot
from hetjax.api.studies.true_values import Truth, read_truth, true_values
from hetjax.engine.status import STATUSES, count_statuses, is_converged
from hetjax.errors import InputError, check_choice, check_whole, suggestion
from hetjax.inference.hypotheses.wald import check_level
from hetjax.studies import measures
from hetjax.studies.cell import CellRunner
from hetjax.studies.design import RESERVED, Cell, Design, read_cells
from hetjax.studies.results import Part, Results

_NEEDS = {
    "bias": "a `truth`",
    "rmse": "a `truth`",
    "mean_se": "a standard error",
    "coverage": "a `truth`, and a standard error or limits",
    "rejection": "a standard error or a p-value",
}


class Study:
    """What `hj.study` returns: every replicate of every estimator in every cell.

    Example:
        >>> import jax
        >>> hj.study(jax.random.normal, {"one": lambda y: {"mu": y}}, replicates=100)
        <hetjax study of one: 1 cell of 100 replicates, seed 0, float64; failed: none>
    """

    def __init__(self, results: Results, seed: int, precision: str, simulate: Any = None) -> None:
        self._simulate = simulate
        self._results, self._seed, self._precision = results, seed, precision
        self._grid = list(next(iter(results.cells.values())))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_simulate": None}  # which pickle may not be able to find

    def data(
        self,
        replicate: int,
        cell: Mapping[str, Any] | None = None,
        simulate: Callable[..., Any] | None = None,
    ) -> Any:
        """Draw again the data that one replicate's estimators saw, as NumPy arrays.

        Args:
            replicate: Its number, as in `to_frame`.
            cell: Its values in the grid, if there are several cells. A row of `to_frame` will do.
            simulate: The study's function, if this study was loaded or unpickled.

        Example:
            >>> import jax
            >>> result = hj.study(jax.random.normal, {"one": lambda y: {"mu": y}}, replicates=100)
            >>> print(result.data(7) == result.to_frame()["mu"][7])
            True
        """
        simulate = simulate or getattr(self, "_simulate", None)
        if not callable(simulate):
            raise InputError("A stored study keeps no functions, so pass its simulate= again.")
        given: Any = {} if cell is None else cell
        known = [name for name in self._grid if name in given]
        wanted = read_cells([{name: given[name] for name in known}])[0]
        found = [c for c in self._results.cells.values() if all(c[k] == wanted[k] for k in known)]
        if len(found) != 1:
            first = next(iter(self._results.cells.values()))
            raise InputError(f"cell must pick one cell of the grid, as in {first}; got {wanted}.")
        design = Design(simulate, {}, (found[0],), self._seed, self._precision, None)
        return CellRunner(design, found[0]).data(check_whole("replicate", replicate, 0, 2**31))

    def _parts(self, *only: str) -> Iterator[tuple[str, Cell, str, Part]]:
        results = self._results
        for key in only or results.cells:
            for name in results.estimators:
                if (key, name) in results.parts:
                    yield key, results.cells[key], name, results.finished(key, name)

    def _indexed(self, rows: dict[tuple[Any, ...], Any], *levels: str) -> pd.DataFrame:
        names = [*self._grid, *levels]
        index = pd.MultiIndex.from_tuples(list(rows), names=names)
        return pd.DataFrame(
            list(rows.values()), index if len(names) > 1 else index.get_level_values(0)
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each cell, estimator and replicate, failed ones included.

        The columns are the grid's, "estimator", "replicate", each number by its path, "converged"
        and "status". A number whose name is taken, as by the grid, becomes "estimate.<name>".

        Example:
            >>> import jax
            >>> result = hj.study(jax.random.normal, {"one": lambda y: {"mu": y}}, replicates=100)
            >>> result.to_frame().columns.tolist()
            ['estimator', 'replicate', 'mu', 'converged', 'status']
        """
        frames, taken = [], {*self._grid, *RESERVED}
        for key, cell, name, part in self._parts():
            count = len(part.status)
            columns = {k: pd.Series([v]).repeat(count).to_numpy() for k, v in cell.items()}
            columns |= {"estimator": name, "replicate": np.flatnonzero(self._results.done[key])}
            for column, values in zip(part.columns, part.values.T, strict=True):
                label = f"estimate.{column.name}" if column.name in taken else column.name
                columns[label] = values.astype(column.dtype)
            columns["converged"] = is_converged(part.status)
            columns["status"] = np.array(STATUSES, object)[part.status]
            frames.append(pd.DataFrame(columns))
        last = ["converged", "status"]
        if not frames:
            return pd.DataFrame(columns=[*self._grid, "estimator", "replicate", *last])
        frame = pd.concat(frames, ignore_index=True)
        return frame[[*frame.columns.drop(last), *last]]

    def statuses(self) -> pd.DataFrame:
        """For each cell and estimator, how many replicates ended in each way.

        Example:
            >>> import jax
            >>> result = hj.study(jax.random.normal, {"one": lambda y: {"mu": y}}, replicates=100)
            >>> result.statuses().to_dict()
            {'converged': {'one': 100}}
        """
        rows = {
            (*cell.values(), name): dict(
                zip(STATUSES, np.bincount(part.status, minlength=len(STATUSES)), strict=True)
            )
            for _, cell, name, part in self._parts()
        }
        table = self._indexed(rows, "estimator")
        return table.loc[:, table.any()]

    def summary(
        self, truth: Truth = None, level: float = 0.95, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A row for each cell, estimator and quantity; docs/studies.md defines the columns.

        A result named "se.x" or "x_se" is the standard error of "x", and likewise for "lower",
        "upper" and "p_value". Each measure's Monte Carlo standard error is in "<measure>_mcse".

        Args:
            truth: True values by name: numbers, arrays, a fit's `params`. The whole, or any entry,
                may be a function of the cell, as in `{"nu": lambda n, nu: nu}`.
            level: That of the Wald intervals made from standard errors.
            alpha: That of the tests: a p-value's, or else the Wald test of zero.

        Example:
            >>> import jax
            >>> result = hj.study(jax.random.normal, {"one": lambda y: {"mu": y, "mu_se": 1.0}})
            >>> result.summary(truth={"mu": 0}, level=0.9)["coverage"].round(1).tolist()
            [0.9]
        """
        level, alpha = check_level(level), check_level(alpha, "alpha")
        rows, given, known = {}, set[str](), dict[str, None]()
        for key, cell in self._results.cells.items():
            parts = {name: part for _, _, name, part in self._parts(key)}
            stated = read_truth(truth, cell)
            given |= set(stated)
            values = true_values(stated, {name: part.columns for name, part in parts.items()})
            for name, part in parts.items():
                for label, quantity in measures.quantities([c.name for c in part.columns]).items():
                    array = part.columns[quantity.at].array
                    if array.split(".")[-1] == "status":  # a nested fit's: codes, not amounts
                        continue
                    known |= dict.fromkeys([label, array])
                    rows[*cell.values(), name, label] = measures.measure(
                        part, quantity, values.get(label, np.nan), level, alpha
                    )
        for name in sorted(given - known.keys()):
            raise InputError(
                f"truth has {name!r}, which no estimator gives. {suggestion(name, known)}"
            )
        return self._indexed(rows, "estimator", "quantity")

    def plot(
        self,
        quantity: str | None = None,
        measure: str | None = None,
        x: str | None = None,
        *,
        truth: Truth = None,
        level: float = 0.95,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """One measure of one quantity across the grid, with two Monte Carlo errors to either side.

        Args:
            quantity: By default the first that has a `truth`, or else the first.
            measure: A column of `summary`; by default "bias" if there is a truth, or else "mean".
            x: The name in the grid for the horizontal axis; by default the first.
            truth: As in `summary`, and so are `level` and `alpha`. These also place the line that
                coverage or rejection should follow.
            ax: Matplotlib axes to draw on. They are returned.

        Example:
            >>> import jax
            >>> result = hj.study(jax.random.normal, {"one": lambda y: {"mu": y}}, replicates=100)
            >>> result.plot(truth={"mu": 0}).get_ylabel()
            'bias of mu'
        """
        table = self.summary(truth, level, alpha)
        names = table.index.get_level_values("quantity")
        if not len(table):
            raise InputError("The study has no results yet.")
        if quantity is None:
            quantity = names[np.argmax(table["truth"].notna())]
        if quantity not in names:
            raise InputError(f"There is no {quantity!r}. {suggestion(quantity, names.unique())}")
        table = table[names == quantity].droplevel("quantity")
        measure = measure or ("bias" if table["truth"].notna().any() else "mean")
        if not np.isfinite(table[check_choice("measure", measure, measures.MEASURES)]).any():
            needs = _NEEDS.get(measure, "finite estimates")
            needs = "finite estimates" if table["infinite"].all() else needs
            raise InputError(f"The {measure} of {quantity!r} needs {needs}.")
        axis = check_choice("x", x or table.index.names[0], table.index.names)
        target = {"bias": 0.0, "coverage": level, "rejection": alpha}.get(measure)
        ax = measure_plot(ax, table[measure], 2 * table[f"{measure}_mcse"], axis, target)
        ax.set_ylabel(f"{measure} of {quantity}")
        failed, absent = table["failed"].sum(), (~np.isfinite(table[measure])).sum()
        notes = [f"{failed:,} of {table['replicates'].sum():,} replicates failed"] * bool(failed)
        notes += [f"{absent} of {len(table)} points are infinite or undefined"] * bool(absent)
        ax.set_title("; ".join(notes), loc="right", size="small")
        return ax

    def _failures(self) -> str:
        """Words for the failed replicates of each estimator; none if there are none."""
        codes: dict[str, list[np.ndarray]] = {}
        for _, _, name, part in self._parts():
            codes.setdefault(name, []).append(part.status)
        words = []
        for name, pieces in codes.items():
            failed = np.concatenate([piece[~is_converged(piece)] for piece in pieces])
            if len(failed):
                total = sum(map(len, pieces))
                words.append(f"{len(failed):,} of {total:,} of {name!r} ({count_statuses(failed)})")
        return "; ".join(words)

    def __repr__(self) -> str:
        counts = sorted({int(done.sum()) for done in self._results.done.values()})
        each = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
        return (
            f"<hetjax study of {', '.join(self._results.estimators)}: {len(self._results.cells):,} "
            f"cell{'s' * (len(self._results.cells) > 1)} of {each} replicates, seed {self._seed}, "
            f"{self._precision}; failed: {self._failures() or 'none'}>"
        )
