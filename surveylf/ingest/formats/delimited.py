"""The rows of delimited text, read block by block with Arrow's parser."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import pyarrow as pa
from pyarrow import csv

from surveylf.core.arrays import Array
from surveylf.core.errors import SurveyLFError
from surveylf.ingest.formats.cells import ArrowRows, mask_name, without_nulls
from surveylf.ingest.formats.limits import MAX_LINE_BYTES
from surveylf.ingest.formats.streams import (
    File,
    LineFilter,
    count_lines,
    cut_short,
    decode,
    ends_inside,
    first_characters,
    line_blocks,
)
from surveylf.ingest.formats.table import Rows

WHITESPACE = " "
_COMMON_GAPS = ["", "null", "NULL", "nan", "NaN", "NA", "--"]


@dataclass(frozen=True)
class DelimitedText:
    """The lines from `start` up to `stop`, counted from 0. Repeats of `header` are skipped.

    Aligned text has `cuts`, the blank positions between its columns, and is read as if tabbed.
    `nulls` pairs a column with the word that the file declares for its gaps.
    """

    path: File
    delimiter: str
    names: tuple[str, ...]
    header: bytes
    start: int
    stop: int | None
    size: int
    decimal_comma: bool = False
    textual: frozenset[str] = frozenset()
    cuts: tuple[int, ...] = ()
    nulls: tuple[tuple[str, str], ...] = ()

    def read(self, names: Sequence[str]) -> Iterator[Rows]:
        wanted = [*names, *(mask for mask in map(mask_name, names) if mask in self.names)]
        lines, first_line, block = LineFilter(self.path, self._not_a_row), 0, b""
        for first_line, block, starts in self._blocks():
            # Only a row starts with a digit, and that is far quicker to see than the pattern.
            body = lines.rows(block, starts.tobytes().isdigit() and not self.header[:1].isdigit())
            if self.cuts:
                body = b"".join(with_tabs(line, self.cuts) + b"\n" for line in body.splitlines())
            elif self.delimiter == WHITESPACE:
                body = single_spaced(body)
            if body:
                table = self._with_nulls(self._parse(body, wanted, first_line, block))
                # An open quote swallows lines.
                if table.num_rows != (len(starts) if body is block else count_lines(body)):
                    raise self._bad_line(first_line, block, "its lines and rows differ in number")
                locate = partial(self._locate, first_line, block)
                yield ArrowRows(str(self.path), table, locate, self.textual, self.decimal_comma)
        if self.cuts:
            self._check_last_line(first_line, block)

    @property
    def _not_a_row(self) -> bytes:
        """The pattern of a comment, an empty row, a rule or a repeated header."""
        return rb'"?#[^\n]*+|[-=+ \t,;|"]*+|(?:\xef\xbb\xbf)?' + re.escape(self.header)

    def _check_last_line(self, first_line: int, block: bytes) -> None:
        """Aligned rows are padded, which would hide a cut."""
        line = block[:-1].rpartition(b"\n")[2]
        if line.strip() and len(line) < self.cuts[-1] and ends_inside(self.path, line):
            number = first_line + block.count(b"\n")
            raise cut_short(self.path, f"it ends inside line {number}")

    def _with_nulls(self, table: pa.Table) -> pa.Table:
        for name, word in self.nulls:
            if name in table.column_names:
                cells = without_nulls(table[name], word)
                table = table.set_column(table.column_names.index(name), name, cells)
        return table

    def _blocks(self) -> Iterator[tuple[int, bytes, Array]]:
        """Each with the number of its first line, and the first character of every line."""
        done = 0
        for block in line_blocks(self.path):
            starts = first_characters(block)
            first, done = done, done + len(starts)
            if done <= self.start:
                continue
            if self.stop is not None and done > self.stop:
                block = block.rsplit(b"\n", done - self.stop + 1)[0] + b"\n"
                starts = starts[: self.stop - first]
            if first < self.start:
                starts = starts[self.start - first :]
                block, first = block.split(b"\n", self.start - first)[-1], self.start
            yield first, block, starts
            if self.stop is not None and done >= self.stop:
                return

    def _parse(self, body: bytes, wanted: list[str], first_line: int, block: bytes) -> pa.Table:
        """Cells as bytes: only those that are used are ever turned into numbers."""
        columns = [str(self.names.index(name)) for name in wanted]
        try:
            table = csv.read_csv(
                pa.py_buffer(body),
                csv.ReadOptions(
                    column_names=list(map(str, range(len(self.names)))),
                    use_threads=False,
                    block_size=MAX_LINE_BYTES + 1,  # the least that holds any line; more is slower
                ),
                csv.ParseOptions(delimiter=self.delimiter),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(columns, pa.binary()),
                    include_columns=columns,
                    null_values=_COMMON_GAPS,
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            raise self._bad_line(first_line, block, error) from None
        return table.combine_chunks().rename_columns(wanted)

    def _numbered_rows(self, first_line: int, block: bytes) -> Iterator[tuple[int, bytes]]:
        skipped = re.compile(self._not_a_row)
        for number, line in enumerate(block.split(b"\n"), first_line + 1):
            if not skipped.fullmatch(line):
                yield number, line

    def _locate(self, first_line: int, block: bytes, row: int) -> str:
        return f"line {next(islice(self._numbered_rows(first_line, block), row, None))[0]}"

    def _bad_line(self, first_line: int, block: bytes, cause: object) -> SurveyLFError:
        for number, line in self._numbered_rows(first_line, block):
            found = len(split_cells(with_tabs(line, self.cuts), self.delimiter))
            is_open = line.count(b'"') % 2
            if not is_open and found == len(self.names):
                continue
            if found <= len(self.names) and not self.cuts and ends_inside(self.path, line):
                return cut_short(self.path, f"it ends inside line {number}")
            start = f"{self.path}, line {number} ('{decode(line)[:40]}')"
            if is_open:
                return SurveyLFError(
                    f"{start} has a quote that does not close on that line. Remove the quote, or "
                    "the line break inside the cell."
                )
            return SurveyLFError(
                f"{start} has {found} cells, but the header has {len(self.names)}. "
                f"{self._remedy(found)}"
            )
        return SurveyLFError(f"{self.path} cannot be parsed ({cause}). Export it again.")

    def _remedy(self, cells: int) -> str:
        if self.cuts:
            return "Keep each value under its column's name, or save the file as CSV."
        if self.delimiter == WHITESPACE:
            return "Quote cells that hold blanks and write nan in empty ones, or save it as CSV."
        if cells > len(self.names) and self.delimiter == ",":
            return "If the numbers have decimal commas, save the file with decimal points."
        return "Correct or remove the line, or name every column in the header."


def with_tabs(line: bytes, cuts: tuple[int, ...]) -> bytes:
    """A cut that falls inside a value is not made, so that the line is refused as too short."""
    marked = bytearray(line.ljust(cuts[-1] + 1) if cuts else line)
    for cut in cuts:
        if marked[cut] == ord(" "):
            marked[cut] = ord("\t")
    return bytes(marked)


def single_spaced(text: bytes) -> bytes:
    if b"\t" in text or b"  " in text:
        text = re.sub(rb"[ \t]+", b" ", text)
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def split_cells(line: bytes, delimiter: str) -> list[str]:
    """The cells of one line, without their quotes and padding."""
    text = decode(single_spaced(line) if delimiter == WHITESPACE else line)
    mark = re.escape(delimiter)
    cells = re.findall(rf'{mark}("(?:[^"]|"")*+"[^{mark}]*|[^{mark}]*)', delimiter + text)
    return [cell.strip(' \t"\u00a0\u200b\ufeff') for cell in cells]
