"""Rows held as Arrow columns, and the one place where text becomes numbers."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from surveylf.core.arrays import Array
from surveylf.core.errors import SurveyLFError
from surveylf.ingest.formats.streams import decode
from surveylf.ingest.formats.table import NO_ID, RawTable

GAP_WORDS = (
    *("", "nan", "-nan", "null", "none", "nil", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "\\n"),
    *("-", "--", "---", "–", "—", ".", "...", "?", "masked", "missing", "indef", "#num!", "#nv"),
)
_INTEGER = re.compile(r"[+-]?\d{1,19}")
_SEXAGESIMAL = (
    r"^(?P<sign>[-+−–]?) *(?P<whole>[0-9]{1,3})(?: *[:hHdD°º] *| +)(?P<minutes>[0-9]{1,2})"
    r"(?:(?P<tenths>[.,][0-9]*)|(?: *[:mM'′’] *| +)(?P<seconds>[0-9]{1,2}(?:[.,][0-9]*)?))?"
    r" *[mMsS'′’\"″”]{0,2}$"
)
_SPREADSHEET_DIGITS = 15
_SPACES = "[ \u00a0\u202f\u2009'’]"


@dataclass(frozen=True)
class ArrowRows:
    """`locate` words the place of a row for a message; `index` maps taken rows back to it."""

    label: str
    table: pa.Table
    locate: Callable[[int], str]
    textual: Collection[str] = ()
    decimal_comma: bool = False
    index: Array | None = None

    def __len__(self) -> int:
        return self.table.num_rows if self.index is None else len(self.index)

    def take(self, rows: Array) -> "ArrowRows":
        return replace(self, index=rows if self.index is None else self.index[rows])

    def gaps(self, name: str) -> Array:
        return ~np.isfinite(self.numbers(name))

    def numbers(self, name: str) -> Array:
        column = self._column(name)
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.string())
        if _is_text(column.type):
            column = self._parse(name, column, pa.float64())
        return _to_numpy(column.cast(pa.float64(), safe=False), np.float64, np.nan)

    def sexagesimal(self, name: str) -> Array:
        cells = self._trimmed(self._column(name))
        sign, *parts = pc.extract_regex(cells, _SEXAGESIMAL).flatten()
        whole, minutes, tenths, seconds = (
            _to_numpy(
                pc.replace_substring(
                    pc.replace_substring_regex(part, "^(.*)$", r"0\1"), ",", "."
                ).cast(pa.float64()),
                np.float64,
                np.nan,
            )
            for part in parts
        )
        # Rounding leaves 60.0 seconds in real tables.
        bad = ~((minutes <= 60) & (seconds <= 60)) & cells.is_valid().to_numpy(False)
        if bad.any():
            raise SurveyLFError(
                f"{self._cell(name, cells, int(bad.argmax()))} is not a sexagesimal angle like "
                "those before it. Correct it, or leave the cell empty."
            )
        value = whole + (minutes + tenths) / 60 + seconds / 3600
        return np.where(_starts_with_minus(sign), -value, value)

    def negative(self, name: str) -> Array:
        return _starts_with_minus(_as_string(self._column(name)))

    def ids(self, name: str) -> Array:
        column = self._column(name)
        if name in self.textual:
            words = self._trimmed(column if _is_text(column.type) else column.cast(pa.string()))
            return np.array(words.fill_null("").to_pylist(), dtype=object)
        if _is_text(column.type):
            column = self._parse(name, column, pa.int64())
        elif pa.types.is_floating(column.type):
            if _is_inexact(column):
                raise SurveyLFError(
                    f"{self.label}: the ids in column '{name}' have passed through floating point "
                    "and lost digits. Store them as integers or as text, or remove the column."
                )
            column = pc.if_else(pc.is_nan(column), None, column)
        try:
            return _to_numpy(column.cast(pa.int64()), np.int64, NO_ID)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise SurveyLFError(
                f"{self.label}: the ids in column '{name}' are not exact 64-bit integers "
                f"({error}). Store them as integers or as text."
            ) from None

    def _column(self, name: str) -> pa.Array:
        chunks = self.table[name]
        column = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()  # a copy
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
            raise SurveyLFError(
                f"{self.label}: column '{name}' does not hold one number in each row. Save the "
                "table with plain numeric columns, one star to a row."
            )
        if (mask := mask_name(name)) in self.table.column_names:
            hidden = self.table[mask].combine_chunks().cast(pa.bool_())
            column = pc.if_else(hidden, None, column)
        return column if self.index is None else column.take(_from_numpy(self.index))

    def _trimmed(self, column: pa.Array) -> pa.Array:
        """Text without the padding around it, and null where it spells a gap."""
        column = pc.utf8_trim(_as_string(column), " \t\"'\u00a0\u202f\u200b\ufeff\0")
        return pc.if_else(pc.is_in(pc.utf8_lower(column), pa.array(GAP_WORDS)), None, column)

    def _parse(self, name: str, column: pa.Array, kind: pa.DataType) -> pa.Array:
        is_plain = kind == pa.int64() or not self.decimal_comma
        if is_plain and (numbers := _cast(column, kind)) is not None:
            return numbers
        cells = self._trimmed(column)
        if is_plain and (numbers := _cast(cells, kind)) is not None:
            return numbers
        plain = _plain_numbers(cells, self.decimal_comma, whole=kind == pa.int64())
        if (numbers := _cast(plain, kind)) is None:
            raise self._bad_cell(name, cells, _first_failure(plain, kind), kind)
        return numbers

    def _cell(self, name: str, cells: pa.Array, row: int) -> str:
        place = self.locate(row if self.index is None else int(self.index[row]))
        return f"{self.label}, {place}: '{cells[row].as_py()[:40]}' in column '{name}'"

    def _bad_cell(self, name: str, cells: pa.Array, row: int, kind: pa.DataType) -> SurveyLFError:
        value, start = cells[row].as_py()[:40], self._cell(name, cells, row)
        if kind == pa.int64():
            return SurveyLFError(
                f"{start} is not a whole number like the ids before it. Correct it, or export the "
                "ids again with all their digits."
            )
        if re.fullmatch(r"[+-]?[\d.,]+", value):
            mark = "comma" if self.decimal_comma else "point"
            return SurveyLFError(
                f"{start} is ambiguous, since the file's other numbers have a decimal {mark}. "
                "Save the file with one decimal mark and no thousands separators."
            )
        if re.match(_SEXAGESIMAL, value):
            return SurveyLFError(
                f"{start} is sexagesimal, where a decimal number is needed. Write the whole "
                "column in decimals."
            )
        return SurveyLFError(f"{start} is not a number. Correct it, or leave the cell empty.")


def mask_name(name: str) -> str:
    """The column in which astropy may store the gaps of another."""
    return f"{name}.mask"


def without_nulls(cells: pa.Array, null: str) -> pa.Array:
    """Text cells, less those that spell a declared gap. 9 is also spelt 9.000 and +9."""
    pattern = re.escape(null)
    if number := re.fullmatch(r"(?:\+|(-))?(?=\.?\d)0*(\d*)(?:\.(\d*?)0*)?", null):
        sign, whole, decimals = number.groups()
        tail = rf"\.{decimals}0*" if decimals else r"(\.0*)?"
        pattern = ("-" if sign else r"\+?") + f"0*{whole}{tail}"
    return pc.if_else(pc.match_substring_regex(cells, f"^ *{pattern} *$"), None, cells)


def counted_from(first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row}"


def text_rows(
    label: str, cells: Mapping[str, Any], row_numbers: Array, textual: Collection[str]
) -> ArrowRows:
    table = pa.table({name: pa.array(values) for name, values in cells.items()})
    return ArrowRows(label, table, lambda row: f"row {row_numbers[row]}", textual)


def classify_columns(raw: RawTable, sample: pa.Table) -> None:
    """Note, from the first rows, which columns could not serve as whole-number ids."""
    for name, column in zip(sample.column_names, sample.columns, strict=True):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if pa.types.is_floating(kind):
            if _is_inexact(column.combine_chunks().cast(kind)):
                raw.inexact.add(name)
        elif _is_text(kind):
            cells = _as_string(column.slice(0, 200).combine_chunks().cast(kind)).to_pylist()
            classify_text(raw, name, [cell or "" for cell in cells])


def classify_text(raw: RawTable, name: str, cells: list[str]) -> None:
    values = [
        cell for text in cells if (cell := text.strip(" \t\"'\u00a0")).lower() not in GAP_WORDS
    ]
    angles = [cell for cell in values if re.match(_SEXAGESIMAL, cell)]
    if 2 * len(angles) > len(values):
        raw.sexagesimal[name] = angles[0]
    odd = [cell for cell in values if not _INTEGER.fullmatch(cell) or abs(int(cell)) >= 2**63]
    long = [cell for cell in values if cell.isdecimal() and len(cell) > _SPREADSHEET_DIGITS + 1]
    rounded = len(long) > 1 and not any(cell[_SPREADSHEET_DIGITS:].strip("0") for cell in long)
    if rounded or any(re.fullmatch(r"\d([.,]\d+)?[eE]\+?\d+|\d{16,}[.,]0*", cell) for cell in odd):
        raw.inexact.add(name)
    elif not all(re.fullmatch(r"\d+[.,]0*|\d{1,3}([.,\s'’]\d{3})+", cell) for cell in odd):
        raw.textual.add(name)


def _as_string(column: pa.Array) -> pa.Array:
    try:
        text = column.cast(pa.string())
        text.validate(full=True)
    except pa.ArrowInvalid:
        cells = column.cast(pa.binary()).to_pylist()
        return pa.array([(cell and decode(cell)) or None for cell in cells], pa.string())
    return text


def _starts_with_minus(cells: pa.Array) -> Array:
    return pc.match_substring_regex(cells, "^[ \"']*[-−–]").fill_null(False).to_numpy(False)


def _is_inexact(floats: pa.Array) -> bool:
    exact_below = 2 ** (53 if floats.type == pa.float64() else 24)
    values = np.nan_to_num(_to_numpy(floats.cast(pa.float64()), np.float64, 0.0))
    return bool((np.abs(values) >= exact_below).any() or (values % 1).any())


def _is_text(kind: pa.DataType) -> bool:
    return str(kind).startswith(
        ("string", "large_string", "binary", "large_binary", "fixed_size_bin")
    )


def _plain_numbers(cells: pa.Array, decimal_comma: bool, whole: bool) -> pa.Array:
    """Typed spellings made plain. An ambiguous one is left to fail."""
    point, group = (",", r"\.") if decimal_comma else (r"\.", ",")
    cells = pc.replace_substring_regex(cells, "^[−–]", "-")
    cells = pc.replace_substring_regex(cells, r"^\+|^=\"?|\"$", "")
    # Without a decimal mark after them, 1,234 and 1.234 could each mean two things.
    tail = f"({point}0*)?" if whole else rf"{point}\d*"
    grouped = rf"^-?\d{{1,3}}((({group})\d{{3}})+{tail}|({_SPACES}\d{{3}})+({point}\d*)?)$"
    ungrouped = pc.replace_substring_regex(cells, f"{group}|{_SPACES}", "")
    cells = pc.if_else(pc.match_substring_regex(cells, grouped), ungrouped, cells)
    if decimal_comma:
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    if whole:
        return pc.replace_substring_regex(cells, r"\.0*$", "")
    return pc.replace_substring_regex(cells, r"(\d)[dD]([+-]?\d+)$", r"\1e\2")


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        cells[:64].cast(kind)  # a failing cast is slow, so find out on a few cells
        return cells.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _first_failure(cells: pa.Array, kind: pa.DataType) -> int:
    low, high = 0, len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _cast(cells[low:middle], kind) is None else (middle, high)
    return low


# Arrow's own conversions import pandas, which would double the time of a small run.
def _to_numpy(column: pa.Array, dtype: type, gap: float) -> Array:
    if not len(column):
        return np.empty(0, dtype)
    valid, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values: Array = np.frombuffer(data, dtype, rows.stop)[rows]
    if not column.null_count:
        return values
    present = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows]
    return np.where(present.view(bool), values, gap)


def _from_numpy(index: Array) -> pa.Array:
    data = pa.py_buffer(np.ascontiguousarray(index, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(index), [None, data])
