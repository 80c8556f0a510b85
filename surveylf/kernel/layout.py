"""The non-empty cells in the order the kernel wants. No assumption about the Galaxy enters."""

from itertools import pairwise

import numpy as np

from surveylf.binning.counts import Counts
from surveylf.core.arrays import Array
from surveylf.core.errors import SurveyLFError
from surveylf.core.threads import thread_count
from surveylf.kernel.sightlines import lay_sightlines

# Magnitude bins share their proper-motion chances while their blur differs by less than this.
_ERROR_CLASS_RATIO = 1.15
_FOLDS = 24


class CellLayout:
    """Cells sorted into groups (pixel, magnitude, colour), and the rows of chances they need.

    A row is one proper-motion bin of one block; a block is one error class of one pixel.
    Pixels are numbered by their place in `sightlines.pixels`.
    """

    def __init__(self, counts: Counts, row_losses: bool = True) -> None:
        self.counts = counts
        pixels, pm_bins, _, mags, colours = counts.grid.shape
        self.sightlines = lay_sightlines(counts.exposure.coverage, counts.grid.nside)
        covered = self.sightlines.pixels
        if not np.isin(counts.pixel, covered).all():
            raise SurveyLFError(
                "The counts hold stars outside their own footprint; bin them again."
            )
        completeness = np.broadcast_to(counts.completeness(row_losses), (pixels, mags, colours))
        self.completeness = completeness[covered].reshape(len(covered), -1).astype(float)

        self.folds = _folds(*self.completeness.shape)
        """Parts of the data to hold out in turn: a run of pixels, and a mask of their bins."""

        slot = np.searchsorted(covered, counts.pixel)
        group_key = (slot * mags + counts.mag) * colours + counts.colour
        self.order = np.argsort(group_key, kind="stable")
        """The place in `counts` of each cell."""
        self.n = counts.n[self.order].astype(float)
        keys, starts, self.group = np.unique(
            group_key[self.order], return_index=True, return_inverse=True
        )
        self.group_starts = np.append(starts, len(self.n))
        self.group_pixel, self.group_bin = np.divmod(keys, mags * colours)

        fold = np.empty(self.completeness.shape, dtype=np.int32)
        for index, (run, bins) in enumerate(self.folds):
            fold[run, bins] = index
        self.fold_of_cell = fold[self.group_pixel, self.group_bin][self.group]

        stars = np.bincount(slot * mags + counts.mag, counts.n, len(covered) * mags)
        self.error_class, self.pm_error = _error_classes(
            counts.pm_error()[covered], stars.reshape(-1, mags), np.diff(counts.grid.pm_edges).min()
        )
        group_class = self.error_class[self.group_bin // colours]
        shares = np.split(np.arange(len(keys)), np.searchsorted(starts, _even_cuts(len(self.n))))
        self.group_shares = [own[np.argsort(group_class[own], kind="stable")] for own in shares]
        """The groups of each thread. One error class at a time, what they read fits in a cache."""
        block = slot * self.pm_error.shape[1] + self.error_class[counts.mag]
        row_key = (block * pm_bins + counts.pm_l) * pm_bins + counts.pm_b
        rows, self.row = np.unique(row_key[self.order], return_inverse=True)
        self.row_l, self.row_b = rows // pm_bins % pm_bins, rows % pm_bins
        self.parallax_row = np.zeros(len(self.n), dtype=np.int32)
        """Each cell's (magnitude, parallax) bin; 0 for all if parallaxes are not counted."""
        if counts.grid.parallax_edges is not None:
            self.parallax_row[:] = (counts.mag * counts.grid.parallax_bins + counts.parallax)[
                self.order
            ]
        self.block_starts = np.searchsorted(rows // pm_bins**2, np.arange(self.pm_error.size + 1))


def _even_cuts(cells: int) -> Array:
    return np.arange(1, thread_count()) * cells // thread_count()


def _folds(pixels: int, bins: int) -> list[tuple[slice, Array]]:
    """Runs of NESTED pixels are compact regions. Too few pixels are dealt out by their bins."""
    if pixels >= _FOLDS:
        edges = np.arange(_FOLDS + 1) * pixels // _FOLDS
        return [(slice(*run), np.ones(bins, dtype=bool)) for run in pairwise(edges)]
    dealt = np.random.default_rng(0).permutation(bins) % _FOLDS
    return [(slice(0, pixels), dealt == fold) for fold in range(_FOLDS)]


def _error_classes(errors: Array, stars: Array, narrowest_bin: float) -> tuple[Array, Array]:
    """The class of each magnitude bin, and the rms error of each (pixel, class)."""
    weight = stars + 1e-3
    blur = np.sqrt(np.average(errors**2, weights=weight, axis=0) + narrowest_bin**2 / 12)
    # Most stars are faint, so classes are counted from the faint end.
    rank = np.floor(np.abs(np.log(blur / blur[-1])) / np.log(_ERROR_CLASS_RATIO))
    classes, error_class = np.unique(rank, return_inverse=True)
    members = error_class[:, None] == np.arange(len(classes))
    return error_class, np.sqrt((weight * errors**2) @ members / (weight @ members))
