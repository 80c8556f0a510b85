"""Roughness penalties: sums of squared, or edge-preserving, linear combinations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from surveylf.core.arrays import Array


def differences(shape: Sequence[int], orders: Sequence[int]) -> sparse.csr_array:
    """The finite difference of the given order along each axis of a flattened array."""
    factors = [
        sparse.csr_array(np.diff(np.eye(size), n=order, axis=0))
        for size, order in zip(shape, orders, strict=True)
    ]
    return sparse.csr_array(reduce(sparse.kron, factors))


@dataclass(frozen=True)
class Penalty:
    """Σ ρ(u) over u = rows · x − target, each row scaled so that |u| ≈ 1 is the roughness expected.

    ρ is the pseudo-Huber function: u²/2 below `knee` and linear beyond, which keeps edges.
    """

    rows: sparse.csr_array
    knee: Array | float = np.inf
    target: Array | float = 0.0

    def times(self, factor: float) -> "Penalty":
        root = factor**0.5
        return Penalty(self.rows * root, self.knee * root, self.target * root)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        u = self.rows @ x - self.target
        root = np.sqrt(1.0 + (u / self.knee) ** 2)
        return float(np.sum(u**2 / (1.0 + root))), self.rows.T @ (u / root)

    def curvature(self, x: Array) -> sparse.coo_array:
        """The curvature of the parabola that touches ρ from above, so that steps are safe."""
        weight = (1.0 + ((self.rows @ x - self.target) / self.knee) ** 2) ** -0.5
        return (self.rows.T @ (self.rows * weight[:, None])).tocoo()
