"""Spline bases with their roughness penalties. SciPy is imported on first use."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

KINDS = ("cr", "ps", "cyclic", "tp")
_MOST_POINTS, _AT_ONCE, _ROWS_AT_ONCE = 2000, 2**17, 4096


def distinct(points: np.ndarray) -> np.ndarray:
    """The distinct rows, sorted."""
    return np.unique(points)[:, None] if points.shape[1] == 1 else np.unique(points, axis=0)


def _thin_plate(points: np.ndarray, knots: np.ndarray, order: int = 0) -> np.ndarray:
    """The thin-plate kernel between some points and knots: |r|^3 or a derivative of it in one
    dimension, and r^2 log r^2 in two."""
    if knots.shape[1] == 1:
        gap = points - knots.T
        return np.asarray((1, 3, 6)[order] * abs(gap) * gap ** (2 - order))
    square = sum((a[:, None] - b) ** 2 for a, b in zip(points.T, knots.T, strict=True))
    return np.asarray(square * np.log(np.maximum(square, 1e-300)))


def _plane(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points - knots.mean(axis=0)])


@functools.lru_cache(maxsize=16)
def _cubics(kind: str, knots: tuple[float, ...]) -> Any:
    """SciPy's form of a basis that is not a thin plate."""
    from scipy.interpolate import BSpline, CubicSpline

    if kind == "ps":
        return BSpline(knots, np.eye(len(knots) - 4), 3)
    if kind == "cr":
        return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    unit = np.eye(len(knots) - 1)
    return CubicSpline(knots, np.vstack([unit, unit[:1]]), bc_type="periodic")


class Spline(NamedTuple):
    """A basis of one of the `KINDS`.

    Attributes:
        knots: For a thin plate, a row for each.
        mix: For a thin plate, the weights of the knots in each of its curved functions.
    """

    kind: str
    knots: np.ndarray
    mix: Any = None

    @classmethod
    def of(cls, kind: str, points: np.ndarray, size: int, knots: Any = None) -> "Spline":
        """A basis of this `size` for some distinct, sorted `points`, a row each. Any `knots` are
        all of them, or the two ends."""
        if kind == "tp":
            return cls._low_rank(points, size)
        x = points[:, 0]
        if knots is not None and len(knots) == 2:
            x = np.concatenate([knots[:1], x[(x > knots[0]) & (x < knots[1])], knots[1:]])
        elif knots is not None:
            return cls(kind, knots)
        if kind != "ps":
            places = np.linspace(0, len(x) - 1, size)  # of the quantiles, since x is sorted
            below = np.minimum(places.astype(int), len(x) - 2)
            return cls(kind, x[below] + (places - below) * (x[below + 1] - x[below]))
        margin = 0.001 * (x[-1] - x[0])
        gap = (x[-1] - x[0] + 2 * margin) / (size - 3)
        return cls(kind, x[0] - margin + gap * np.arange(-3, size + 1))

    @classmethod
    def _low_rank(cls, points: np.ndarray, size: int) -> "Spline":
        """Wood's (2003) truncation of the thin-plate spline, scaled to an identity penalty."""
        from scipy.sparse.linalg import eigsh

        if len(points) > _MOST_POINTS:
            points = np.random.default_rng(0).choice(points, _MOST_POINTS, replace=False)
        kernel, flat = _thin_plate(points, points), _plane(points, points)
        if len(points) > 10 * size:
            sizes, axes = eigsh(kernel, size, v0=np.cos(np.arange(len(points)) ** 2.0))
        else:
            sizes, axes = np.linalg.eigh(kernel)
            kept = np.argsort(-abs(sizes))[:size]
            sizes, axes = sizes[kept], axes[:, kept]
        allowed = np.linalg.qr(axes.T @ flat, mode="complete")[0][:, flat.shape[1] :]
        roughness, turn = np.linalg.eigh(allowed.T * sizes @ allowed)
        return cls("tp", points, axes @ allowed @ turn / np.sqrt(abs(roughness)))

    def _thin_plate_at(self, points: np.ndarray, order: int) -> np.ndarray:
        pieces = np.array_split(points, 1 + len(points) * len(self.knots) // _AT_ONCE)
        curved = np.vstack([_thin_plate(each, self.knots, order) @ self.mix for each in pieces])
        flat = np.tile([0.0, order == 1], (len(points), 1)) if order else _plane(points, self.knots)
        return np.hstack([flat, curved])

    def functions(self, order: int = 0) -> Callable[[np.ndarray], np.ndarray]:
        """From points to its functions there, or in one dimension to their derivatives of some
        `order`. Unless they are cyclic, they end in straight lines."""
        if self.kind == "tp":
            return lambda points: self._thin_plate_at(points, order)
        cubic = _cubics(self.kind, tuple(self.knots))
        inner = self.knots[3:-3] if self.kind == "ps" else self.knots
        limits = (-np.inf, np.inf) if self.kind == "cyclic" else inner[[0, -1]]

        def at(points: np.ndarray) -> np.ndarray:
            x = points[:, 0]
            ends = np.clip(x, *limits)
            values, beyond = cubic(ends, order), ends != x
            if order == 0 and beyond.any():
                values[beyond] += cubic(ends[beyond], 1) * (x - ends)[beyond, None]
            elif order == 2:
                values[beyond] = 0.0
            return np.asarray(values)

        return at

    @property
    def size(self) -> int:
        """The `k` that it was made with."""
        if self.kind == "tp":
            return int(1 + self.knots.shape[1] + self.mix.shape[1])
        return len(self.knots) - 4 * (self.kind == "ps")

    def penalty(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvectors of its penalty, as columns, and their eigenvalues. First come the
        constant and any straight lines, whose eigenvalues are zero."""
        if self.kind == "tp":
            flat, curved = 1 + self.knots.shape[1], self.mix.shape[1]
            return np.eye(flat + curved), np.repeat([0.0, 1.0], [flat, curved])
        if self.kind == "ps":  # squared second differences of the coefficients
            root = np.diff(np.eye(len(self.knots) - 4), 2, axis=0)
        else:  # the integral of the squared second derivative, exactly by two-point Gauss
            gaps = np.diff(self.knots).repeat(2)
            nodes = (
                self.knots[:-1].repeat(2) + gaps * (1 + np.resize([-1, 1], len(gaps)) / 3**0.5) / 2
            )
            root = _cubics(self.kind, tuple(self.knots))(nodes, 2) * np.sqrt(gaps / 2)[:, None]
        line = self.knots if self.kind == "cr" else np.arange(root.shape[1])
        flat = np.vander(line - line.mean(), 1 if self.kind == "cyclic" else 2, increasing=True)
        axes, count = np.linalg.qr(flat, mode="complete")[0], flat.shape[1]
        _, sizes, turn = np.linalg.svd(root @ axes[:, count:], full_matrices=False)
        axes[:, :count] = flat / np.linalg.norm(flat, axis=0)
        axes[:, count:] = axes[:, count:] @ turn.T
        return axes, np.append(np.zeros(count), sizes**2)


def _tensor(
    margins: tuple[Spline, ...], points: np.ndarray, order: int = 0
) -> Iterator[np.ndarray]:
    """The products of the margins' functions, in blocks of rows that stay in the cache."""
    functions = [margin.functions(order) for margin in margins]
    for block in np.array_split(points, 1 + len(points) // _ROWS_AT_ONCE):
        values, *others = (
            function(block if len(margins) == 1 else block[:, [j]])
            for j, function in enumerate(functions)
        )
        for other in others:
            values = (values[:, :, None] * other[:, None]).reshape(len(block), -1)
        yield values


class Basis(NamedTuple):
    """The product of some `margins`, turned so that each of its penalties is diagonal. Over the
    fitted rows every column has a mean square of one, and the unpenalised ones come first.

    Attributes:
        transform: Takes the margins' products to the columns, which then lose their `centre`.
        weights: The diagonal of each penalty, a row each. The least that is not zero is one.
    """

    margins: tuple[Spline, ...]
    transform: np.ndarray
    centre: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, margins: tuple[Spline, ...], points: np.ndarray, centred: bool) -> "Basis":
        """The basis for some points. If `centred`, its columns sum to zero there."""
        axes, weights = np.ones((1, 1)), np.zeros((0, 1))
        for own, sizes in (margin.penalty() for margin in margins):
            added = np.tile(sizes, len(axes))
            axes, weights = np.kron(axes, own), np.vstack([weights.repeat(len(own), 1), added])
        order = np.argsort(weights.any(axis=0), kind="stable")[int(centred) :]
        axes, weights = axes[:, order], weights[:, order]
        total, squares = np.zeros(len(axes)), np.zeros((len(axes),) * 2)
        for values in _tensor(margins, points):
            total, squares = total + np.ones(len(values)) @ values, squares + values.T @ values
        mean, count = total / len(points) * centred, int(np.sum(~weights.any(axis=0)))
        gram = squares / len(points) - np.outer(mean, mean)

        def sizes_of(axes: np.ndarray) -> np.ndarray:
            return np.sqrt(abs(np.sum(axes * (gram @ axes), axis=0)))

        flat, curved = axes[:, :count] / sizes_of(axes[:, :count]), axes[:, count:]
        curved = (
            curved - flat @ np.linalg.pinv(flat.T @ gram @ flat, 1e-10) @ flat.T @ gram @ curved
        )
        if len(margins) == 1:  # orthogonal columns, from the smoothest on
            curved, weights[0, count:] = curved / np.sqrt(weights[0, count:]), 1.0
            curved = curved @ np.linalg.eigh(curved.T @ gram @ curved)[1][:, ::-1]
        sizes = np.maximum(sizes_of(curved), 1e-7 * sizes_of(curved).max())
        weights[:, count:] /= sizes**2
        weights /= np.where(weights > 0, weights, np.inf).min(axis=1, keepdims=True)
        transform = np.hstack([flat, curved / sizes])
        return cls(margins, transform, mean @ transform, weights)

    def blocks(self, points: np.ndarray, order: int = 0) -> Iterator[np.ndarray]:
        """The columns at some points, or their derivatives, in blocks of rows."""
        for values in _tensor(self.margins, points, order):
            yield values @ self.transform - self.centre * (order == 0)

    def doubled(self, points: np.ndarray) -> np.ndarray:
        """The columns of a basis about twice as large, which for all but a P-spline or a tensor
        product holds this one."""
        margins, count = [], len(self.margins)
        for j, own in enumerate(self.margins):
            values = distinct(points if count == 1 else points[:, [j]])
            size = min(round(own.size * 2 ** (1 / count)), len(values))
            if count == 1 and own.kind in ("cr", "cyclic"):
                halves = np.interp(np.arange(2 * own.size - 1) / 2, range(own.size), own.knots)
                margins.append(Spline(own.kind, halves))
            else:
                ends = own.knots[[0, -1]] if own.kind == "cyclic" else None
                margins.append(Spline.of(own.kind, values, size, ends))
        values = np.vstack([*_tensor(tuple(margins), points)])
        return np.asarray(values / np.maximum(abs(values).max(axis=0), 1e-300))
