"""Mocks of varied depth, size, footprint and form, on which the error bars are set and tested.

    python -m scripts.error_suite FOLDER calibration
    python -m scripts.error_suite FOLDER test --shared ../shared

Each is fitted once, told only its selection, and kept in the folder. Several processes may share
the work. The test also takes Galaxia's catalogues and the real deep fields, if they are given.
"""

import argparse
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import surveylf
from scripts import validate_deep, validate_galaxy
from scripts.measures import Fits, Truth, true_lf
from surveylf.commands.simulate import DiscMock
from surveylf.dust.model import NoDust
from surveylf.fit.assumptions import Assumptions
from surveylf.fit.settings import Systematics
from surveylf.galaxy.parameters import number_at, with_number

CALIBRATION_SEEDS = (*range(2000, 2024), *range(4000, 4030), *range(5000, 5030))
TEST_SEEDS = range(6000, 6030)
HARD_MOCK_SEEDS = range(1001, 1011)
CENTRES = np.arange(-2, 15)

Fitter = Callable[[], tuple[surveylf.Result, Truth]]


@dataclass(frozen=True)
class Kind:
    like: str
    mag_range: tuple[float, float]
    stars: int
    galaxy: str = "milky-way"
    fields: int = 0
    """So many cones at random places, or else all the sky beyond the latitude."""
    min_latitude: float = 25.0
    realistic: bool = True
    parallaxes: bool = False
    min_proper_motion: float | None = None
    fitted_galaxy: str | None = None


KINDS = (
    Kind("gaia", (11, 20), 20_000, fields=6),
    Kind("tycho", (4, 10.5), 150_000, "local-disc"),
    Kind("gaia", (8, 18), 50_000, fields=1, realistic=False),
    Kind("gaia", (4, 9.5), 120_000),
    Kind("gaia", (6, 13.5), 80_000),
    Kind("gaia", (10, 19), 30_000, fields=6, parallaxes=True),
    Kind("gaia", (6, 16), 60_000, min_latitude=45, realistic=False),
    Kind("gaia", (4, 10), 80_000, "solar-neighbourhood", parallaxes=True),
    Kind("gaia", (8, 19), 60_000, min_latitude=50),
    Kind("gaia", (6, 16), 80_000, fitted_galaxy="local-disc"),
    Kind("sdss", (15, 21), 30_000, min_latitude=50, min_proper_motion=30),
    Kind("gaia", (6, 16), 40_000, min_latitude=50, parallaxes=True),
)


def cones(fields: int, rng: np.random.Generator) -> Any:
    l, b = rng.uniform(0, 360, fields), rng.uniform(40, 85, fields) * rng.choice([-1, 1], fields)
    return surveylf.Cones(l, b, 15 / np.sqrt(fields), keep=True, frame="galactic")


def fit_varied(seed: int) -> tuple[surveylf.Result, Truth]:
    kind, rng = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
    # The Sun's speed is as uncertain as a fit takes it to be.
    galaxy = surveylf.load_galaxy(kind.galaxy)
    faster = rng.normal(1.0, Systematics().solar_speed_fraction)
    for name in ("sun.u_kms", "sun.w_kms"):
        galaxy = with_number(galaxy, name, faster * number_at(galaxy, name))
    selection: dict[str, Any] = {
        name: getattr(kind, name)
        for name in ("mag_range", "min_latitude", "parallaxes", "min_proper_motion")
    }
    selection["completeness"] = cones(kind.fields, rng) if kind.fields else None
    # Off the grid a thin disc is always cool. On it, its hottest σ_z is drawn from the prior.
    form = {"realistic": kind.realistic, "bumps": True, "off_grid": seed // len(KINDS) % 2 == 0}
    mock = surveylf.simulate_disc(
        seed=seed, stars=kind.stars, like=kind.like, galaxy=galaxy, **form, **selection
    )
    return surveylf.run(mock.stars, galaxy=kind.fitted_galaxy, **selection), truth_of(mock)


def truth_of(mock: DiscMock) -> Truth:
    """Of the total and each group, and of the thin disc per pc² of the plane."""
    components = mock.galaxy.components
    names = ["total", *dict.fromkeys(one.group for one in components)]
    truth = {name: true_lf(mock, CENTRES, name) for name in names}
    thickness = Assumptions(mock.galaxy, mock.settings.model, NoDust()).thickness_pc
    truth["thin disc per area"] = sum(
        own * true_lf(mock, CENTRES, one.name)
        for one, own in zip(components, thickness, strict=True)
        if one.group == "thin disc"
    )
    return {name: pd.Series(lf, CENTRES) for name, lf in truth.items()}


def fit_real(case: str, shared: Path) -> tuple[surveylf.Result, Truth]:
    return validate_deep.fit_case(case, shared), {"total": validate_deep.nearby_lf(shared)}


def cases(suite: str, shared: Path | None = None) -> Iterator[tuple[str, Fitter]]:
    for seed in CALIBRATION_SEEDS if suite == "calibration" else TEST_SEEDS:
        yield f"varied-{seed}", partial(fit_varied, seed)
    if suite == "calibration":
        for seed in HARD_MOCK_SEEDS:
            yield f"hard-{seed}", partial(validate_galaxy.fit_mock, 19, seed, False, realistic=True)
    elif shared:
        for name in validate_galaxy.GALAXIA:
            yield name, partial(validate_galaxy.fit_galaxia, name, shared / "data", False)
        for case in ("alone", "with-parallaxes", "with-bright-sky", "wide-dr2"):
            yield f"real-{case}", partial(fit_real, case, shared)


def fit_missing(folder: Path, suite: str, shared: Path | None = None, prefix: str = "") -> None:
    warnings.simplefilter("ignore", surveylf.SurveyLFWarning)
    (folder / suite).mkdir(parents=True, exist_ok=True)
    for name, fit in cases(suite, shared):
        if name.startswith(prefix) and _claimed(own := folder / suite / name):
            start = time.process_time()
            try:
                result, truth = fit()
            except BaseException:
                own.rmdir()
                raise
            result._write_tables(own)
            (own / "truth.pickle").write_bytes(pickle.dumps(truth))
            print(f"{name}: {time.process_time() - start:.0f} s, {result!r}", flush=True)


def _claimed(folder: Path) -> bool:
    with suppress(FileExistsError):
        folder.mkdir()
        return True
    return False


def fitted(folder: Path, suite: str, prefix: str = "") -> Fits:
    for path in sorted((folder / suite).glob(f"{prefix}*/truth.pickle")):
        yield path.parent.name, surveylf.load_result(path.parent), pickle.loads(path.read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("suite", choices=("calibration", "test"))
    parser.add_argument("--shared", type=Path, help="the data of docs/validation.md")
    args = parser.parse_args()
    fit_missing(args.folder, args.suite, args.shared)


if __name__ == "__main__":
    main()
