"""A few columns out of wide delimited text, where every line is a plain row.

Arrow's parser copies every cell of a line, which takes longer than inflating the file. This notes
where the cells end, and copies only those that are wanted. Anything unusual is left to Arrow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from surveylf.core.arrays import Array
from surveylf.core.compiled import compiled

_QUOTE, _NEWLINE = b'"\n'
_WORD, _LONGEST_CELL = 8, 32


@dataclass(frozen=True)
class PlainCells:
    text: Array
    ends: Array
    """The place of the separator after each cell, line by line. The first is −1."""
    width: int

    @classmethod
    def of(cls, block: bytes, delimiter: str, width: int) -> "PlainCells | None":
        """None unless every line has `width` cells, and no separator is within quotes."""
        text, is_mark = np.frombuffer(block, np.uint8), np.zeros(256, np.uint64)
        is_mark[[_QUOTE, _NEWLINE, ord(delimiter)]] = 1
        ends = np.empty(len(text) + 2, np.int32)
        ends[0] = -1
        cells, lines = _find_ends(text, is_mark, ends[1:])
        if cells != lines * width or (text[ends[width : cells + 1 : width]] != _NEWLINE).any():
            return None
        return cls(text, ends[: cells + 1], width) if len(text) >= _WORD else None

    @property
    def first_characters(self) -> Array:
        return self.text[self.ends[: -1 : self.width] + 1]

    def columns(self, indices: Sequence[int], gaps: Sequence[str]) -> list[pa.Array] | None:
        """As bytes, null where they spell one of the short `gaps`. None if quoted or long."""
        lines = (len(self.ends) - 1) // self.width
        data = np.empty((len(indices), lines * _LONGEST_CELL), np.uint8)
        offsets = np.zeros((len(indices), lines + 1), np.int32)
        is_valid = np.empty((len(indices), lines), bool)
        codes = np.array([int.from_bytes(word.encode(), "little") for word in gaps], np.uint64)
        source = _words(self.text), self.ends, self.width, np.array(indices)
        if not _copy_cells(*source, codes, _words(data), offsets, is_valid):
            return None
        return [
            pa.Array.from_buffers(pa.binary(), lines, list(map(pa.py_buffer, buffers)))
            for buffers in zip(np.packbits(is_valid, 1, "little"), offsets, data, strict=True)
        ]


def _words(text: Array) -> Array:
    """The eight bytes from each place along the last axis, as one number."""
    shape = (*text.shape[:-1], text.shape[-1] - _WORD + 1)
    return np.ndarray(shape, "<u8", text, strides=text.strides)


@compiled
def _find_ends(text: Array, is_mark: Array, ends: Array) -> tuple[int, int]:
    """Fill `ends`, and count cells and lines. There are −1 cells if a quote holds a separator."""
    marks = np.uint64(0)
    for at in range(np.uint64(len(text))):  # without a branch, which would often be mispredicted
        ends[marks] = at
        marks += is_mark[text[at]]
    cells, lines, is_quoted = 0, 0, False
    for index in range(marks):
        mark = text[np.uint64(ends[index])]
        if mark == _QUOTE:
            is_quoted = not is_quoted
        elif is_quoted:
            return -1, 0
        else:
            ends[np.uint64(cells)] = ends[index]
            cells += 1
            lines += mark == _NEWLINE
    return cells, lines


@compiled
def _copy_cells(
    words: Array,
    ends: Array,
    width: int,
    indices: Array,
    gap_codes: Array,
    data: Array,
    offsets: Array,
    is_valid: Array,
) -> bool:
    """Whole words are copied, and each cell overwrites what the last left beyond its end."""
    for line in range(is_valid.shape[1]):
        for column in range(len(indices)):
            cell, target = line * width + indices[column], offsets[column, line]
            start, length = ends[cell] + 1, ends[cell + 1] - ends[cell] - 1
            for at in range(0, _LONGEST_CELL, _WORD):
                inside = min(start + at, len(words) - 1)
                beyond = np.uint64(8 * min(start + at - inside, _WORD - 1))
                data[column, np.uint64(target + at)] = words[np.uint64(inside)] >> beyond
            first = data[column, np.uint64(target)]
            if length > _LONGEST_CELL or first & np.uint64(0xFF) == _QUOTE:
                return False
            offsets[column, line + 1], is_gap = target + length, False
            if length < _WORD:
                for index in range(len(gap_codes)):
                    is_gap |= first & np.uint64((1 << 8 * length) - 1) == gap_codes[index]
            is_valid[column, line] = not is_gap
    return True
