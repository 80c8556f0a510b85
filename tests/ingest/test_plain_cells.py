"""The quick reader of large delimited files gives just what Arrow's parser gives."""

from functools import partial

import numpy as np
import pytest

from surveylf import SurveyLFError
from surveylf.ingest.formats import delimited, streams
from surveylf.ingest.formats.delimited import DelimitedText
from surveylf.ingest.formats.plain_cells import PlainCells

NAMES = ("a", "b", "c", "d")
PLAIN = ["1", "-0.25", "", "null", "NA", "--", "nulls", "1234567.890123456e-05", "9" * 32]
ODD = ["9" * 33, '"7"', '"x,y"', '"open', 'a"b"', '""', "1,2", "\n", "\n#note\n", "\na,b,c,d\n"]


def outcome(path, monkeypatch, least_cells):
    monkeypatch.setattr(delimited, "_LEAST_CELLS_TO_COMPILE", least_cells)
    piece = DelimitedText(path, ",", NAMES, b"a,b,c,d", 1, None, 40)
    try:
        return [rows.table.to_pydict() for rows in piece.read(["d", "a", "c"])]
    except SurveyLFError as error:
        return str(error)


def test_plain_and_spoilt_files_are_read_or_refused_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "line_blocks", partial(streams.line_blocks, block_bytes=300))
    rng, path, refused = np.random.default_rng(0), tmp_path / "stars.csv", 0
    for _ in range(300):
        cells = rng.choice(PLAIN, (40, 4)).astype(object)
        cells[:, 0] = rng.integers(0, 999, 40).astype(str)
        for _ in range(rng.integers(3)):
            cells[rng.integers(40), rng.integers(4)] = rng.choice(ODD)
        path.write_text("".join(",".join(row) + "\n" for row in (NAMES, *cells)))
        by_arrow = outcome(path, monkeypatch, np.inf)
        assert outcome(path, monkeypatch, 0) == by_arrow
        refused += isinstance(by_arrow, str)
    assert 30 < refused < 270


def test_quotes_in_other_columns_need_no_parser():
    cells = PlainCells.of(b'1,"Gaia DR3 1",null\n22,null,0.5\n', ",", 3)
    found = cells.columns([2, 0], ["null"])
    assert [one.to_pylist() for one in found] == [[None, b"0.5"], [b"1", b"22"]]
    assert cells.columns([1], ["null"]) is None


@pytest.mark.parametrize("block", [b"11,22\n33,44,55,66\n", b'11,"22,33"\n44,55,66\n'])
def test_lines_whose_faults_cancel_are_not_plain(block):
    assert PlainCells.of(block, ",", 3) is None
