"""The mass matrix for NUTS, as a linear map that makes a posterior nearly a standard normal."""

from typing import Any, NamedTuple

import numpy as np

_RIDGE = 2.0
"""How many draws' worth of weight the present frame keeps, per root of its dense order."""


class Frame(NamedTuple):
    """A block diagonal root of a covariance: `dense`, and then the `diagonal`."""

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
        """A gradient in the frame's coordinates."""
        order = len(self.dense)
        return np.append(gradient[:order] @ self.dense, gradient[order:] * self.diagonal)

    def gradient(self, slope: np.ndarray) -> np.ndarray:
        """The inverse of `slope`."""
        order = len(self.dense)
        head = np.linalg.solve(self.dense.T, slope[:order])
        return np.append(head, slope[order:] / self.diagonal)

    def refitted(self, moves: np.ndarray, slopes: np.ndarray) -> "Frame":
        """The frame that suits some draws and their gradients, a row each in these coordinates.

        Its covariance is the geometric mean of the draws' and the inverse of the gradients', which
        minimises the Fisher divergence from a standard normal. For a normal
        posterior that is exact even if the chains have not mixed.
        """
        order, sides = len(self.dense), [a - a.mean(axis=0) for a in (moves, slopes)]
        ridge = _RIDGE * np.sqrt(order + 1)
        spread, pull = (a[:, :order].T @ a[:, :order] + ridge * np.eye(order) for a in sides)
        sizes, axes = np.linalg.eigh(pull)
        root = axes * np.sqrt(np.maximum(sizes, ridge))
        sizes, axes = np.linalg.eigh(root.T @ spread @ root)
        dense = np.linalg.solve(root.T, axes * np.maximum(sizes, ridge**2) ** 0.25)
        spread, pull = (np.sum(a[:, order:] ** 2, axis=0) + _RIDGE for a in sides)
        return Frame(self.dense @ dense, self.diagonal * (spread / pull) ** 0.25)
