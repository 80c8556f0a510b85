"""Symmetric matrices that vanish far from the diagonal, and their Cholesky factors.

The parameters are dealt into tiles, in an order in which each is tied only to a few before it.
"""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from threading import Event
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from surveylf.core.arrays import Array
from surveylf.core.compiled import compiled
from surveylf.core.threads import map_threads, one_blas_thread, thread_count

# Products of smaller tiles run far below the speed of the processor.
_LEAST_TILE = 100


class TiledMatrix:
    """Only the tiles of the lower triangle that something was added to are held."""

    def __init__(self, tiles: Sequence[Array]) -> None:
        self.order = np.concatenate(tiles)
        self.starts = _joined(np.cumsum([0, *map(len, tiles)]))
        self._place = np.argsort(self.order)
        self._tiles: dict[tuple[int, int], Array] = {}

    def copy(self) -> "TiledMatrix":
        new = copy(self)
        new._tiles = {place: tile.copy() for place, tile in self._tiles.items()}
        return new

    def add_block(self, parameters: Array, block: Array) -> None:
        """Add a symmetric block on the rows and columns of some parameters."""
        sorter = np.argsort(self._place[parameters])
        places = self._place[parameters[sorter]]
        runs = [
            (tile, sorter[start:stop], places[start:stop] - self.starts[tile])
            for tile, (start, stop) in enumerate(pairwise(np.searchsorted(places, self.starts)))
            if stop > start
        ]
        for count, (i, rows, own_rows) in enumerate(runs, start=1):
            for j, columns, own_columns in runs[:count]:
                _add(self._tile(i, j), own_rows, own_columns, block, rows, columns)

    def add_sparse(self, matrix: sparse.sparray) -> None:
        ordered = sparse.csr_array(matrix)[self.order][:, self.order]
        for i, (start, stop) in enumerate(pairwise(self.starts)):
            entries = ordered[start:stop].tocoo()
            tile = np.searchsorted(self.starts, entries.col, side="right") - 1
            for j in np.unique(tile[tile <= i]).tolist():
                own = tile == j
                self._tile(i, j)[entries.row[own], entries.col[own] - self.starts[j]] += (
                    entries.data[own]
                )

    def dense(self) -> Array:
        ordered = np.zeros((len(self.order),) * 2)
        for (i, j), tile in self._tiles.items():
            rows, columns = (slice(*self.starts[k : k + 2]) for k in (i, j))
            ordered[rows, columns], ordered[columns, rows] = tile, tile.T
        return ordered[np.ix_(self._place, self._place)]

    def panel(self, i: int) -> tuple[int, Array]:
        """A row of tiles up to the diagonal, and the first tile in it."""
        first = next(j for j in range(i + 1) if j == i or (i, j) in self._tiles)
        return first, np.hstack([self._tile(i, j) for j in range(first, i + 1)])

    def _tile(self, i: int, j: int) -> Array:
        if (i, j) not in self._tiles:
            self._tiles[i, j] = np.zeros(np.diff(self.starts)[[i, j]])
        return self._tiles[i, j]


class _Row(NamedTuple):
    """A row of tiles of the factor L."""

    before: slice
    own: slice
    left: Array
    """L in the columns `before` the diagonal."""
    inverse: Array
    """L⁻¹ on the diagonal."""


class TiledCholesky:
    """The factor of H + diag(damping), with the methods of `newton.Cholesky`."""

    def __init__(self, matrix: TiledMatrix, damping: Array | float = 0.0) -> None:
        self._order = matrix.order
        added = np.broadcast_to(damping, self._order.shape)[self._order]
        ridge = 1e-9
        # Rounding can leave the matrix just short of positive.
        while (rows := _factorise(matrix, added, ridge)) is None:
            if ridge > 1.0:
                raise FloatingPointError("The curvature is not positive definite.")
            ridge *= 100.0
        # Solving is bound by memory. Unlike the curvature, its factor can spare the digits.
        self._rows = map_threads(lambda row: row._replace(left=row.left.astype(np.float32)), rows)

    def solve(self, vector: Array) -> Array:
        return self.correlate(self.whiten(vector))

    def solve_columns(self, columns: Array) -> Array:
        with one_blas_thread():
            return np.hstack(map_threads(self.solve, np.array_split(columns, thread_count(), 1)))

    def whiten(self, columns: Array) -> Array:
        values = columns[self._order].astype(float)
        for before, own, left, inverse in self._rows:
            values[own] = inverse @ (values[own] - left @ values[before].astype(np.float32))
        return values

    def correlate(self, noise: Array) -> Array:
        values = np.array(noise, dtype=float)
        for before, own, left, inverse in reversed(self._rows):
            values[own] = inverse.T @ values[own]
            values[before] -= left.T @ values[own].astype(np.float32)
        values[self._order] = values.copy()
        return values

    @property
    def log_determinant(self) -> float:
        return -2.0 * sum(float(np.log(row.inverse.diagonal()).sum()) for row in self._rows)


def _joined(starts: Array) -> Array:
    kept = [0]
    for start in starts[1:-1]:
        if start - kept[-1] >= _LEAST_TILE:
            kept.append(start)
    return np.array([*kept, starts[-1]])


def _factorise(matrix: TiledMatrix, added: Array, ridge: float) -> list[_Row] | None:
    """Threads take the rows in order, and each waits only for the rows that it needs."""
    rows: dict[int, _Row] = {}
    is_over = [Event() for _ in matrix.starts[1:]]

    def eliminate(i: int) -> None:
        first, panel = matrix.panel(i)
        offset, start, stop = matrix.starts[[first, i, i + 1]]
        for j in range(first, i):
            is_over[j].wait()
            if j not in rows:
                return
            before, own, left, inverse = rows[j]
            common = max(before.start, offset)
            tile = panel[:, own.start - offset : own.stop - offset]
            tile -= (
                panel[:, common - offset : own.start - offset] @ left[:, common - before.start :].T
            )
            tile[:] = tile @ inverse.T
        left, corner = panel[:, : start - offset], panel[:, start - offset :]
        np.fill_diagonal(corner, corner.diagonal() * (1 + ridge) + ridge + added[start:stop])
        lower, failed = lapack.dpotrf(corner - left @ left.T, lower=True)
        if not failed:
            inverse = lapack.dtrtri(lower, lower=True)[0]
            rows[i] = _Row(slice(offset, start), slice(start, stop), left, inverse)

    def take(i: int) -> None:
        try:
            eliminate(i)
        finally:
            is_over[i].set()

    with one_blas_thread():
        map_threads(take, range(len(is_over)))
    return [rows[i] for i in range(len(rows))] if len(rows) == len(is_over) else None


@compiled
def _add(
    tile: Array, own_rows: Array, own_columns: Array, block: Array, rows: Array, columns: Array
) -> None:
    for i in range(len(rows)):
        target, source = tile[own_rows[i]], block[rows[i]]
        for j in range(len(columns)):
            target[np.uint64(own_columns[j])] += source[np.uint64(columns[j])]
