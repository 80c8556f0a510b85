"""Fits of real deep Gaia fields, against the stars counted within 50 pc."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import surveylf
from scripts.figures import Data, Figures, cells
from scripts.measures import Comparison, Fits
from scripts.validate_masses import relations_from
from surveylf.core.arrays import Array

ABS_MAGS = np.arange(6, 12)
COLOUR_EDGES = (0, 0.7, 0.9, 1.1, 1.4, 1.8, 2.2, 2.6, 3)


def fit_case(case: str, folder: Path) -> surveylf.Result:
    fields = folder / "data/gaia_fields"
    if case == "wide-dr2":
        footprint = fields / "wide_dr2.moc.fits"
        return surveylf.run(fields / "wide_dr2.parquet", mag_range=(8, 16), completeness=footprint)
    deep, config = fields / "deep.parquet", fields / "deep.toml"
    if case == "with-bright-sky":
        bright = folder / "data/gaia_dr3_g10.parquet"
        return surveylf.invert(
            [
                surveylf.bin_stars(deep, config=config),
                surveylf.bin_stars(bright, mag_range=(4, 9.5), min_latitude=20),
            ]
        )
    return surveylf.run(deep, config=config, parallaxes=case == "with-parallaxes")


def nearby_lf(folder: Path) -> pd.Series:
    return pd.read_csv(folder / "reference/lf_G_nearby.csv", index_col="abs_mag")["phi"][ABS_MAGS]


def against_nearby_stars(result: surveylf.Result, folder: Path) -> Comparison:
    return Comparison.of(result, "total", ABS_MAGS, nearby_lf(folder))


def distance_offsets(result: surveylf.Result, folder: Path) -> tuple[Array, Array]:
    """How much too far the deep stars are put in each bin of colour, and its noise, in mag."""
    path = folder / "data/gaia_fields/deep.parquet"
    found = surveylf.estimate_distances(result, path, parallaxes=False, posterior=True)
    found = found[found["within_limits"]]
    moduli = np.array(found.meta["moduli"])
    expected = np.asarray(found["posterior"]) @ 10 ** (2 - moduli / 5) * np.diff(moduli).mean()
    stars = surveylf.read_stars(path).to_pandas().set_index("id").loc[found["id"]]
    stars = stars.assign(expected=expected, excess=stars["parallax"] - expected)
    stars = stars.dropna(subset="excess")
    by_colour = stars.groupby(pd.cut(stars["colour"], COLOUR_EDGES), observed=True)
    observed = by_colour["parallax"].mean()
    offsets = 5 * np.log10(observed / by_colour["expected"].mean())
    return offsets.to_numpy(), (5 / np.log(10) * by_colour["excess"].sem() / observed).to_numpy()


def figures(data: Data, fits: Fits) -> Figures:
    for name, result, _ in fits:
        case, found = name.removeprefix("real-"), against_nearby_stars(result, data.shared)
        errors = f"{found.error_dex.min():.2f} to {found.error_dex.max():.2f}"
        yield case, f"{cells(found.dex, '+.2f')} | {found.constrained.sum()} | {errors}"
        yield f"{case}.rms", cells(found.accuracy(6, 11)[:1])
        if case in ("alone", "with-bright-sky"):
            offsets, noise = distance_offsets(result, data.shared)
            yield f"{case}.distances", cells(offsets, "+.2f")
        if case == "with-bright-sky":
            yield "distances-noise", cells(noise, ".2f")
            yield from _densities(result, data)


def _densities(result: surveylf.Result, data: Data) -> Figures:
    def number(name: str, faint: float, bright: float = -2.0, region: str | None = None) -> Any:
        table = result.densities((bright, faint), region=region)
        return table[(table["name"] == name) & (table["quantity"] == "number")][0]

    def text(row: Any, power: int = 1) -> str:
        value, dex = row["value"] ** power, np.hypot(row["stat_dex"], row["sys_dex"])
        if not row["constrained"]:
            return f"({value:.2g})"
        return f"{value:.3g}, from {value / 10**dex:.3g} to {value * 10**dex:.3g}"

    yield "stars-to-12", text(number("total", 12))
    yield "stars", text(number("total", 15.5))
    yield "white-dwarfs", text(number("total", 15.5, 8, "white dwarfs"))
    yield "disc-per-halo", text(number("halo / disc", 7, 4), -1)
    yield "thick-per-thin", text(number("thick disc / thin disc", 8, 5))
    yield "halo", text(number("halo", 15.5))
    relations = relations_from(pd.read_parquet(data.file("data/isochrones_parsec.parquet")))
    for row in surveylf.mass_functions(result, relations).slopes[:2]:
        span = f"from {row['mass_lo']:.2f} to {row['mass_hi']:.2f} M☉"
        found = f"{row['slope']:.2f} ± {row['slope_error']:.2f}, {span}"
        if not row["constrained"]:
            found = f"({found})" if np.isfinite(row["slope"]) else "Too few bins are constrained"
        yield row["group"].replace(" ", "-"), found
