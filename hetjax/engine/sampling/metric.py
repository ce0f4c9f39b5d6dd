"""The mass matrix for NUTS, as a linear map that makes a posterior nearly a standard normal."""

from typing import Any, NamedTuple

import numpy as np

_RIDGE = 2.0
"""How many draws' worth of weight the present metric keeps, per root of its dense order."""


class Metric(NamedTuple):
    """A block diagonal root of the inverse mass matrix: `dense`, and then the `diagonal`."""

    dense: Any
    diagonal: Any

    def times(self, vectors: Any, xp: Any = np) -> Any:
        """A vector, or one in each row, in the posterior's own coordinates."""
        order = len(self.dense)
        head = (self.dense @ vectors[..., :order].T).T
        return xp.concatenate([head, vectors[..., order:] * self.diagonal], axis=-1)

    def moves(self, changes: np.ndarray) -> np.ndarray:
        """The inverse of `times`, applied to each row of `changes`."""
        order = len(self.dense)
        head = np.linalg.solve(self.dense, changes[:, :order].T).T
        return np.hstack([head, changes[:, order:] / self.diagonal])

    def slope(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the whitened coordinates, in which chains move."""
        order = len(self.dense)
        return np.append(gradient[:order] @ self.dense, gradient[order:] * self.diagonal)

    def gradient(self, slope: np.ndarray) -> np.ndarray:
        """The inverse of `slope`."""
        order = len(self.dense)
        head = np.linalg.solve(self.dense.T, slope[:order])
        return np.append(head, slope[order:] / self.diagonal)

    def refitted(self, moves: np.ndarray, slopes: np.ndarray) -> "Metric":
        """The metric that suits some draws and their gradients, a row each in these coordinates.

        Its covariance is the geometric mean of the draws' and the inverse of the gradients', which
        minimises the Fisher divergence from a standard normal. For a normal
        posterior that is exact even if the chains have not mixed.
        """
        order, sides = len(self.dense), [a - a.mean(axis=0) for a in (moves, slopes)]
        ridge = _RIDGE * np.sqrt(order + 1)
        of_draws, of_slopes = (a[:, :order].T @ a[:, :order] + ridge * np.eye(order) for a in sides)
        sizes, axes = np.linalg.eigh(of_slopes)
        root = axes * np.sqrt(np.maximum(sizes, ridge))
        sizes, axes = np.linalg.eigh(root.T @ of_draws @ root)
        dense = np.linalg.solve(root.T, axes * np.maximum(sizes, ridge**2) ** 0.25)
        of_draws, of_slopes = (np.sum(a[:, order:] ** 2, axis=0) + _RIDGE for a in sides)
        return Metric(self.dense @ dense, self.diagonal * (of_draws / of_slopes) ** 0.25)
