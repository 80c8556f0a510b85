"""The compiled loops that apply the kernel and its transpose.

The last axis of every array is (distance × component) or (M node × component). The first
kind is padded with zeros to whole lanes. An unsigned index is spared a check for wrapping.
"""

from typing import NamedTuple

import numpy as np

from surveylf.core.arrays import Array
from surveylf.core.compiled import compiled, compiled_in_place
from surveylf.kernel.lanes import LANES, filled, load, plus_product, prefetch, store, summed, times
from surveylf.kernel.photometry import PhotometricFilters

unsigned = np.uint64


class Cells(NamedTuple):
    """The non-empty cells, in groups that share a pixel and a photometric bin."""

    group_starts: Array
    group_pixel: Array
    group_bin: Array
    group_completeness: Array
    group: Array  # of each cell
    row: Array  # of each cell, in `chances`
    chances: Array  # (row, distance × component)
    volumes: Array  # (pixel, extinction, distance × component)
    spans: Array  # (pixel, extinction, 2): the lanes where `volumes` is not zero
    parallax_row: Array  # of each cell, in `by_parallax`
    by_parallax: Array  # (parallax row, distance × component)
    parallax_spans: Array  # (parallax row, 2)


@compiled_in_place
def _add_scaled(
    total: Array, factor: float, values: Array, low: int, high: int, shift: int
) -> None:
    """total[i] += factor × values[i + shift] for i from `low` to `high`."""
    for i in range(unsigned(max(high - low, 0))):
        total[unsigned(low) + i] += factor * values[unsigned(low + shift) + i]


@compiled
def observe(
    filters: PhotometricFilters, spans: Array, components: int, phi: Array, bins: Array, seen: Array
) -> None:
    """Fill seen[bin, extinction, distance × component] with stars per pc³ that land in the bin."""
    size, taps = phi.shape[1], filters.mag_weight.shape[2]
    mixed = np.empty(size, dtype=np.float32)
    for bin_ in bins:
        for e in range(len(spans)):
            start, stop, first = spans[e, 0], spans[e, 1], filters.mag_shift[bin_, e] * components
            low, high = max(start + first, 0), min(stop + first + taps * components, size)
            mixed[:] = 0.0
            for c in range(filters.colour_span[bin_, e, 0], filters.colour_span[bin_, e, 1]):
                _add_scaled(mixed, filters.colour_weight[bin_, e, c], phi[c], low, high, 0)
            row = seen[bin_, e]
            row[start:stop] = 0.0
            for tap in range(taps):
                shift, weight = first + tap * components, filters.mag_weight[bin_, e, tap]
                _add_scaled(row, weight, mixed, max(start, -shift), min(stop, size - shift), shift)


@compiled_in_place
def _add_transposed(
    filters: PhotometricFilters,
    bin_: int,
    e: int,
    components: int,
    values: Array,
    start: int,
    stop: int,
    mixed: Array,
    phi: Array,
    first_colour: int,
) -> None:
    """Carry values[start:stop] of one bin and extinction back to the nodes of Φ."""
    size, taps = len(mixed), filters.mag_weight.shape[2]
    first = filters.mag_shift[bin_, e] * components
    low, high = max(start + first, 0), min(stop + first + taps * components, size)
    if high <= low or stop <= start:
        return
    mixed[low:high] = 0.0
    for tap in range(taps):
        shift, weight = first + tap * components, filters.mag_weight[bin_, e, tap]
        _add_scaled(mixed, weight, values, max(start + shift, 0), min(stop + shift, size), -shift)
    for c in range(filters.colour_span[bin_, e, 0], filters.colour_span[bin_, e, 1]):
        _add_scaled(phi[c - first_colour], filters.colour_weight[bin_, e, c], mixed, low, high, 0)


@compiled
def observe_transposed(
    filters: PhotometricFilters, spans: Array, components: int, seen: Array, bins: Array, phi: Array
) -> None:
    """Add to `phi` the transpose of `observe` applied to `seen`."""
    mixed = np.empty(phi.shape[1], dtype=np.float32)
    for bin_ in bins:
        for e in range(len(spans)):
            start, stop = spans[e, 0], spans[e, 1]
            _add_transposed(filters, bin_, e, components, seen[bin_, e], start, stop, mixed, phi, 0)


@compiled_in_place
def _stars_in_bin(
    volumes: Array, spans: Array, pixel: int, seen: Array, bin_: int, stars: Array
) -> None:
    extinctions, width = spans.shape[1], len(stars)
    for i in range(0, width, LANES):
        store(stars, i, filled(0.0))
    for e in range(extinctions):
        v, s = (pixel * extinctions + e) * width, (bin_ * extinctions + e) * width
        for i in range(spans[pixel, e, 0], spans[pixel, e, 1], LANES):
            store(stars, i, plus_product(load(stars, i), load(volumes, v + i), load(seen, s + i)))


@compiled_in_place
def stars_in_bins(cells: Cells, pixel: int, seen: Array, stars: Array) -> None:
    """Fill stars[bin, distance × component] for one pixel, as if it were complete."""
    for bin_ in range(len(stars)):
        _stars_in_bin(cells.volumes, cells.spans, pixel, seen, bin_, stars[bin_])


@compiled_in_place
def sweep_cells(
    cells: Cells,
    groups: Array,
    seen: Array,
    weights: Array,
    background: Array,
    expected: Array,
    back: Array,
    transpose: bool,
    scratch: Array,
) -> None:
    """Fill `expected`, and if asked add the transpose of weights / expected to `back`.

    One sweep does both, while each row of chances is in the cache.
    """
    volumes, spans, width = cells.volumes, cells.spans, cells.chances.shape[1]
    extinctions, has_parallaxes = spans.shape[1], len(cells.by_parallax) > 1
    stars, pull = scratch[0], scratch[1]
    for group in groups:
        pixel, bin_ = cells.group_pixel[group], cells.group_bin[group]
        _stars_in_bin(volumes, spans, pixel, seen, bin_, stars)
        for i in range(0, width, LANES):
            store(pull, i, filled(0.0))
        if has_parallaxes:
            _sweep_singly(cells, group, stars, weights, background, expected, pull, transpose)
        else:
            _sweep_in_fours(cells, group, stars, weights, background, expected, pull, transpose)
        for e in range(extinctions if transpose else 0):
            v, s = (pixel * extinctions + e) * width, (bin_ * extinctions + e) * width
            for i in range(spans[pixel, e, 0], spans[pixel, e, 1], LANES):
                store(
                    back,
                    s + i,
                    plus_product(load(back, s + i), load(volumes, v + i), load(pull, i)),
                )


@compiled_in_place
def _sweep_in_fours(
    cells: Cells,
    group: int,
    stars: Array,
    weights: Array,
    background: Array,
    expected: Array,
    pull: Array,
    transpose: bool,
) -> None:
    """Four cells share each load and store. The last of a group stands in for any that lack."""
    chances, rows, completeness = cells.chances, cells.row, cells.group_completeness[group]
    width, last = chances.shape[1], cells.group_starts[group + 1] - 1
    for a in range(cells.group_starts[group], last + 1, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        of_a, of_b, of_c, of_d = rows[a] * width, rows[b] * width, rows[c] * width, rows[d] * width
        in_a = in_b = in_c = in_d = filled(0.0)
        for i in range(0, width, LANES):
            lane = load(stars, i)
            in_a = plus_product(in_a, load(chances, of_a + i), lane)
            in_b = plus_product(in_b, load(chances, of_b + i), lane)
            in_c = plus_product(in_c, load(chances, of_c + i), lane)
            in_d = plus_product(in_d, load(chances, of_d + i), lane)
        expected[a] = completeness * summed(in_a) + background[a]
        expected[b] = completeness * summed(in_b) + background[b]
        expected[c] = completeness * summed(in_c) + background[c]
        expected[d] = completeness * summed(in_d) + background[d]
        if not transpose:
            continue
        by_a = filled(completeness * weights[a] / expected[a])
        by_b = filled(completeness * weights[b] / expected[b] * (b - a))
        by_c = filled(completeness * weights[c] / expected[c] * (c - b))
        by_d = filled(completeness * weights[d] / expected[d] * (d - c))
        end = len(rows) - 1
        ahead = (
            rows[min(d + 1, end)],
            rows[min(d + 2, end)],
            rows[min(d + 3, end)],
            rows[min(d + 4, end)],
        )
        for i in range(0, width, LANES):
            prefetch(chances, ahead[0] * width + i)
            prefetch(chances, ahead[1] * width + i)
            prefetch(chances, ahead[2] * width + i)
            prefetch(chances, ahead[3] * width + i)
            lane = plus_product(load(pull, i), by_a, load(chances, of_a + i))
            lane = plus_product(lane, by_b, load(chances, of_b + i))
            lane = plus_product(lane, by_c, load(chances, of_c + i))
            store(pull, i, plus_product(lane, by_d, load(chances, of_d + i)))


@compiled_in_place
def _sweep_singly(
    cells: Cells,
    group: int,
    stars: Array,
    weights: Array,
    background: Array,
    expected: Array,
    pull: Array,
    transpose: bool,
) -> None:
    """Each cell over the few distances that its parallax allows."""
    chances, by_parallax, reach = cells.chances, cells.by_parallax, cells.parallax_spans
    width, completeness = chances.shape[1], cells.group_completeness[group]
    for cell in range(cells.group_starts[group], cells.group_starts[group + 1]):
        own, total = cells.parallax_row[cell], filled(0.0)
        motion, parallax = cells.row[cell] * width, own * width
        for i in range(reach[own, 0], reach[own, 1], LANES):
            chance = times(load(chances, motion + i), load(by_parallax, parallax + i))
            total = plus_product(total, chance, load(stars, i))
        expected[cell] = completeness * summed(total) + background[cell]
        if transpose:
            factor = filled(completeness * weights[cell] / expected[cell])
            for i in range(reach[own, 0], reach[own, 1], LANES):
                chance = times(load(chances, motion + i), load(by_parallax, parallax + i))
                store(pull, i, plus_product(load(pull, i), factor, chance))


@compiled_in_place
def colour_window(cells: Cells, filters: PhotometricFilters, chosen: Array) -> tuple[int, int]:
    """The colour nodes on which the chosen cells depend."""
    first, stop = filters.colour_weight.shape[2], 0
    for cell in chosen:
        pixel, bin_ = cells.group_pixel[cells.group[cell]], cells.group_bin[cells.group[cell]]
        for e in range(cells.spans.shape[1]):
            if cells.spans[pixel, e, 1] > 0 and filters.colour_span[bin_, e, 1] > 0:
                first = min(first, filters.colour_span[bin_, e, 0])
                stop = max(stop, filters.colour_span[bin_, e, 1])
    return min(first, stop), stop


@compiled
def jacobian_rows(
    cells: Cells,
    filters: PhotometricFilters,
    components: int,
    chosen: Array,
    scale: Array,
    first_colour: int,
    out: Array,
) -> None:
    """Fill out[n, colour − first_colour, M × component] with scale × ∂λ/∂Φ of each chosen cell."""
    chances, volumes, spans = cells.chances, cells.volumes, cells.spans
    values = np.empty(chances.shape[1], dtype=np.float32)
    mixed = np.empty(out.shape[2], dtype=np.float32)
    for n in range(len(chosen)):
        group, row = cells.group[chosen[n]], unsigned(cells.row[chosen[n]])
        pixel, bin_ = cells.group_pixel[group], cells.group_bin[group]
        factor = np.float32(scale[n] * cells.group_completeness[group])
        nodes, own = out[n], unsigned(cells.parallax_row[chosen[n]])
        for e in range(spans.shape[1]):
            start = max(spans[pixel, e, 0], cells.parallax_spans[own, 0])
            stop = min(spans[pixel, e, 1], cells.parallax_spans[own, 1])
            for i in range(unsigned(start), unsigned(stop)):
                values[i] = (
                    factor
                    * cells.by_parallax[own, i]
                    * chances[row, i]
                    * volumes[unsigned(pixel), unsigned(e), i]
                )
            _add_transposed(
                filters, bin_, e, components, values, start, stop, mixed, nodes, first_colour
            )
