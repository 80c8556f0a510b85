import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import surveylf
from surveylf.cli.main import main
from surveylf.commands import invert as inversion
from surveylf.report import disc

FILES = {"counts.fits", "lf.ecsv", "lf.png", "report.html", "result.fits", "run.toml"}


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def earlier(small_run, tmp_path):
    return shutil.copytree(small_run, tmp_path / "earlier")


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(disc, "write_disc_report", lambda result, folder: None)


@pytest.fixture
def no_fit(monkeypatch, small_run, no_figures):
    """For tests of what surrounds the fit. Holds the dust that it was given."""
    given = {}

    def set_up(counts, candidates, *settings):
        given["dust"] = candidates[0].dust
        return SimpleNamespace(given=candidates[0], scores={})

    monkeypatch.setattr(inversion, "set_up", set_up)
    monkeypatch.setattr(inversion, "finish_fit", lambda *_: surveylf.load_result(small_run))
    return given


def test_a_run_writes_every_file_and_accounts_for_every_row(small_run):
    assert {path.name for path in small_run.iterdir()} >= FILES
    summary = json.loads((small_run / "summary.json").read_text())
    assert summary["rows_read"] == len(pd.read_parquet(surveylf.demo_catalogue()))
    assert summary["rows_used"] + sum(summary["dropped"].values()) == summary["rows_read"]
    assert surveylf.load_counts(small_run / "counts.fits").n.sum() == summary["rows_used"]


def test_run_toml_repeats_the_run_exactly(small_run, tmp_path, capsys, no_figures):
    config = ["--config", str(small_run / "run.toml")]
    assert main(["run", str(surveylf.demo_catalogue()), *config, "--out", str(tmp_path)]) == 0
    for name in ("run.toml", "lf.ecsv", "summary.json"):
        assert (tmp_path / name).read_text() == (small_run / name).read_text()
    lf = Table.read(small_run / "lf.ecsv")
    (phi,) = lf["phi"][(lf["component"] == "total") & (lf["abs_mag"] == 2)]
    assert any(
        line.split()[:2] == ["2", f"{phi:.2e}"] for line in capsys.readouterr().out.split("\n")
    )


def test_counts_of_parts_give_the_fit_of_the_whole(small_run, small_settings, tmp_path, capsys):
    stars = pd.read_parquet(surveylf.demo_catalogue())
    surveylf.bin_stars(stars[::2], config=small_settings, out=tmp_path / "even.fits")
    odd = surveylf.bin_stars(stars[1::2], config=small_settings)
    prepared = surveylf.prepare_inversion([tmp_path / "even.fits", odd], config=small_settings)
    whole, parts, smoother = surveylf.load_result(small_run), prepared.fit(), prepared.fit(100)
    np.testing.assert_allclose(parts.lf["phi"], whole.lf["phi"], rtol=1e-6)
    assert parts.settings == whole.settings
    assert smoother.settings["fit"] == whole.settings["fit"] | {"smoothing": 100}
    assert smoother.fit["effective_parameters"] < parts.fit["effective_parameters"]
    assert capsys.readouterr() == ("", "")
    assert [path.name for path in tmp_path.iterdir()] == ["even.fits"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run absent.csv", "absent.csv does not exist"),
        ("run short.csv", "pmDE"),
        ("run few.csv --mag-range 1 2", "selection is empty"),
        ("run few.csv --mag-range 9 4", "reversed"),
        ("run few.csv --galaxy local-disk", "Did you mean 'local-disc'"),
        ("run few.csv --model epicycle", "'epicyclic'"),
        ("run few.csv --config absent.toml", "absent.toml"),
        ("invert few.csv", "few.csv is not a counts file"),
        ("invert earlier earlier/counts.fits", "counts.fits: These counts cannot be added"),
        ("invert earlier --free potential --free solar-motion", "cannot both be free"),
        ("report earlier/counts.fits", "counts.fits is not the result.fits"),
    ],
)
def test_unusable_input_gets_one_message_and_changes_nothing(
    earlier, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(earlier.parent)
    few = pd.read_parquet(surveylf.demo_catalogue())[:61]
    few.to_csv("few.csv", index=False)
    few.drop(columns="pmDE").to_csv("short.csv", index=False)
    before = snapshot(earlier)
    assert main([*arguments.split(), "--quiet", "--out", "earlier"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert snapshot(earlier) == before


@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_a_stop_while_writing_leaves_the_earlier_result(earlier, monkeypatch, no_fit, stop):
    def write_half(result, folder):
        assert (folder / "run.toml").exists()
        (folder / "report.html").write_text("<html>")
        raise stop

    monkeypatch.setattr("surveylf.report.folder.write_page", write_half)
    before = snapshot(earlier)
    with pytest.raises(stop):
        surveylf.invert(earlier, dust="none", out=earlier)
    assert snapshot(earlier) == before


def test_a_folder_keeps_its_counts_only_if_the_new_fit_is_of_them(earlier, small_run, no_fit):
    surveylf.invert(earlier / "counts.fits", out=earlier)
    assert (earlier / "counts.fits").exists()
    surveylf.invert(small_run / "counts.fits", out=earlier)
    assert not (earlier / "counts.fits").exists()


def test_invert_says_when_the_counts_overrule_the_settings(small_run, no_fit):
    with pytest.warns(surveylf.SurveyLFWarning, match="binned with another mag_range"):
        result = surveylf.invert(small_run, config={"mag_range": (5, 8), "min_latitude": 30})
    assert result.settings["mag_range"] == [4, 8]


def test_invert_uses_the_dust_given_to_bin_unless_told_otherwise(small_settings, no_fit):
    counts = surveylf.bin_stars(surveylf.demo_catalogue(), config=small_settings, dust="none")
    surveylf.invert(counts)
    assert no_fit["dust"].extinction(0, 0, 1000) == 0
    surveylf.invert(counts, dust="layer,av_per_kpc=2,bubble_pc=0")
    assert no_fit["dust"].extinction(0, 0, 1000) == pytest.approx(2)


def test_flags_as_keywords_and_a_late_write_give_the_same_folder(
    small_run, small_settings, tmp_path
):
    config = small_settings | {"grid": small_settings["grid"] | {"nside": 4}}
    config["fit"] = config["fit"] | {"smoothing": 9}
    result = surveylf.run(surveylf.demo_catalogue(), config=config, nside=1, smoothing=1)
    result.write(tmp_path)
    assert sorted(x.name for x in tmp_path.iterdir()) == sorted(x.name for x in small_run.iterdir())
    assert (tmp_path / "run.toml").read_text() == (small_run / "run.toml").read_text()
    surveylf.load_result(tmp_path).write(tmp_path)
    assert surveylf.load_counts(tmp_path / "counts.fits").grid.nside == 1


def test_a_random_share_gives_the_densities_of_the_whole(small_run, small_settings):
    rows = pd.read_parquet(surveylf.demo_catalogue()).sample(frac=0.4, random_state=0)
    part, whole = (
        surveylf.run(rows, config=small_settings, fraction=0.4),
        surveylf.load_result(small_run),
    )
    assert part.binned(range(5)).value == pytest.approx(whole.binned(range(5)).value, rel=0.3)
    assert part.settings["fraction"] == 0.4
