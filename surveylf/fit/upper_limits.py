"""How many stars a component could have at most, whatever the others do.

Its stars would land in certain bins of proper motion and magnitude, and cannot outnumber those
that are seen there at any colour that stars of their luminosity may have.
No penalty and no fitted neighbour enters, so the limit is a cautious one.
"""

import numpy as np

from surveylf.core import thresholds
from surveylf.core.arrays import Array
from surveylf.kernel.faint_colours import last_colour_bins
from surveylf.kernel.kernel import Kernel
from surveylf.kernel.marginals import Marginals

# Metal-poor stars are bluer than the rest of their luminosity: by 0.3 mag in B−V, at most.
_BLUEST_SHARE, _BLUER_SHARE_OF_SPAN = 0.1, 0.125


class UpperLimits:
    """From one sample's counts, and those that a fit expects of it."""

    def __init__(self, kernel: Kernel, data: Marginals, model: Marginals, phi: Array) -> None:
        self._kernel, self._model, self._phi = kernel, model, phi
        self._from_colour = [
            np.cumsum(one.pm_mag_colour[..., ::-1], axis=-1)[..., ::-1].copy()
            for one in (data, model)
        ]
        # The stars are given the colours of all stars of their magnitude, and the set's own mix.
        self._total = phi.sum(axis=2)
        colours = self._total / self._total.sum(axis=0)
        self._volumes = np.einsum("cm,cmk->mk", colours, kernel.volume) / kernel.basis.colour.step

    def of(self, members: Array, abs_mag: Array) -> Array:
        """Limits on the mean LF of some components over 1-mag bins centred on `abs_mag`."""
        kernel, edges = self._kernel, self._kernel.layout.counts.grid.mag_edges
        weights = kernel.basis.abs_mag.integrals(abs_mag - 0.5, abs_mag + 0.5)
        mixes = weights @ self._phi.sum(axis=0) * members
        mixes /= mixes.sum(axis=1, keepdims=True)
        assert self._model.pm_distance is not None
        by_distance = np.tensordot(mixes, self._model.pm_distance, (1, 2))
        limits = np.full(len(abs_mag), np.inf)
        for row, (centre, mix) in enumerate(zip(abs_mag, mixes, strict=True)):
            mags = centre + kernel.moduli[:, None]
            overlap = np.minimum(mags + 0.5, edges[1:]) - np.maximum(mags - 0.5, edges[:-1])
            shape = (by_distance[row] @ np.maximum(overlap, 0)).ravel()
            if shape.sum() > 0:
                volume = max(weights[row] @ self._volumes @ mix, 1e-300)
                limits[row] = self._most_stars(shape, self._total @ weights[row]) / volume
        return thresholds.LIMIT_MARGIN * limits

    def _most_stars(self, shape: Array, by_colour: Array) -> float:
        """Of stars that are spread so over motions and magnitudes, and over the nodes of colour."""
        counts, bluer = self._kernel.layout.counts, np.cumsum(by_colour)
        edges, nodes = counts.grid.colour_edges, self._kernel.basis.colour.nodes
        bluest = nodes[np.searchsorted(bluer, _BLUEST_SHARE * bluer[-1])]
        first = np.sum(edges[1:] <= bluest - _BLUER_SHARE_OF_SPAN * (edges[-2] - edges[1]))
        # A bin that pools the faint stars of all redder colours must count too.
        firsts, used = np.minimum(first, last_colour_bins(counts)), np.flatnonzero(shape)
        motion, mag = np.divmod(used, len(firsts))
        observed, expected = (
            one.reshape(-1, *one.shape[2:])[motion, mag, firsts[mag]] for one in self._from_colour
        )
        order = np.argsort(-shape[used] / (expected + 0.01))
        seen, stars = np.cumsum(observed[order]), np.cumsum(shape[used][order]) / shape.sum()
        most = seen + thresholds.LIMIT_SIGMAS * np.sqrt(seen) + thresholds.LIMIT_UNSEEN_STARS
        return float(np.min(most / stars))
