"""Set a fit beside the usual method, 1/V_max with cuts on parallax quality and tangential speed.

    python -m scripts.compare_vmax FOLDER [RESULT ...]

FOLDER holds galaxia_deep.parquet and galaxia_true_lf.csv. Each RESULT is a stored fit of it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from astropy.table import Table

import surveylf
from scripts.measures import rms_dex
from scripts.validate_galaxy import GALAXIA, galaxia_truth
from surveylf.core.arrays import Array
from surveylf.core.constants import KMS_PER_PC_MASYR
from surveylf.core.geometry import distance_modulus, tangent_vectors
from surveylf.galaxy.models import distribution_functions

LIMITS = GALAXIA["galaxia_deep"]
LEAST_SIGNAL_TO_NOISE = 5.0
# The range of M, the cut on tangential speed in km/s, the scale height in pc, and the component of
# the milky-way preset that says which share of the group passes the cut.
SAMPLES = {
    "total": ((-1, 11), (0, np.inf), 300.0, "thin-4"),
    "thick disc": ((4, 10), (100, 180), 900.0, "thick"),
    "halo": ((4, 10), (250, np.inf), np.inf, "spheroid"),
}


def share_passing(stars: Table, component: str, speeds: tuple[float, float]) -> float:
    galaxy = surveylf.load_galaxy("milky-way")
    index = [one.name for one in galaxy.components].index(component)
    at_sun = distribution_functions(galaxy, "axisymmetric")[index].velocities(
        np.zeros((len(stars), 3))
    )
    velocity = at_sun.draw(np.random.default_rng(0))
    across = np.hypot(
        *(
            np.sum(velocity * axis, axis=1)
            for axis in tangent_vectors(stars["l"].value, stars["b"].value)
        )
    )
    return float(np.mean((across >= speeds[0]) & (across < speeds[1])))


def volumes(stars: Table, abs_mag: Array, height_pc: float) -> Array:
    """Weighted by the density, as far as a star of each M stays bright and precise enough."""
    edges = np.geomspace(1.0, 30_000.0, 600)
    distance, lowest = np.sqrt(edges[1:] * edges[:-1]), np.sin(np.radians(LIMITS["min_latitude"]))
    density = np.exp(-np.outer(distance, np.linspace(lowest, 1, 50)) / height_pc).mean(axis=1)
    shells = 4 * np.pi / 3 * (1 - lowest) * np.diff(edges**3) * density * LIMITS["fraction"]
    order, grid = np.argsort(stars["mag"]), np.arange(-6, 18, 0.02)
    mag = grid[:, None] + distance_modulus(distance)
    error = np.interp(mag, stars["mag"].value[order], stars["parallax_error"].value[order])
    seen = (mag >= LIMITS["mag_range"][0]) & (mag < LIMITS["mag_range"][1])
    return np.interp(
        abs_mag, grid, (seen & (1000 / distance > LEAST_SIGNAL_TO_NOISE * error)) @ shells
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("results", nargs="*")
    args = parser.parse_args()
    warnings.simplefilter("ignore", surveylf.SurveyLFWarning)
    everything, truth = (
        surveylf.read_stars(args.folder / "galaxia_deep.parquet"),
        galaxia_truth(args.folder),
    )
    stars = everything[
        everything["parallax"] > LEAST_SIGNAL_TO_NOISE * everything["parallax_error"]
    ]
    distance = 1000 / stars["parallax"].value
    abs_mag = stars["mag"].value - distance_modulus(distance)
    speed = KMS_PER_PC_MASYR * distance * np.hypot(stars["pm_l_cosb"].value, stars["pm_b"].value)
    for name, ((bright, faint), speeds, height, component) in SAMPLES.items():
        centres, kept = np.arange(bright, faint + 1), (speed >= speeds[0]) & (speed < speeds[1])
        weight = (
            1 / volumes(everything, abs_mag[kept], height) / share_passing(stars, component, speeds)
        )
        phi = np.histogram(abs_mag[kept], np.append(centres - 0.5, faint + 0.5), weights=weight)[0]
        true = truth[name][centres].to_numpy()
        print(f"{name}, M {bright} to {faint}")
        print(f"  1/V_max of {kept.sum():,} stars: {rms_dex(phi, true):.3f} dex")
        for path in args.results:
            fit = surveylf.load_result(path).binned(centres, name=name).value
            print(f"  {path}: {rms_dex(fit, true):.3f} dex")


if __name__ == "__main__":
    main()
