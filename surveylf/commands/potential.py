"""The vertical potential, from counts and a luminosity function known beforehand."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from surveylf.binning.counts import Counts
from surveylf.commands.docstrings import with_shared_keywords
from surveylf.commands.invert import prepare_inversion
from surveylf.core.arrays import Array
from surveylf.core.constants import GRAVITY
from surveylf.core.errors import SurveyLFError
from surveylf.core.files import PathLike, atomic_file, check_writable_folder
from surveylf.core.tables import read_small_table
from surveylf.core.threads import one_blas_thread
from surveylf.fit.assumptions import parameters_of
from surveylf.fit.galaxy_fit import GalaxyErrors, GalaxyFit, fit_galaxy
from surveylf.fit.known_lf import AnchoredLikelihood, KnownLF
from surveylf.fit.problem import Problem
from surveylf.galaxy.parameters import Galaxy
from surveylf.settings import Config
from surveylf.solvers.newton import Factorised
from surveylf.solvers.posterior import Posterior

FORMAT_VERSION = 1

_STANDARD_HEIGHT_PC = 1100.0
_SETTLED_GAIN = 0.5
_ERROR_COLUMNS = ("phi_error", "poisson_error")
_LEAST_RELATIVE_ERROR = 0.02


@dataclass(frozen=True)
class PotentialMeasurement:
    """The assumed potential times `factor`. Its shape is not fitted, and errors are statistical.

    Attributes
    ----------
    factor, factor_error : float
        The factor, and its standard error.
    surface_density_msun_pc2 : float
        The mass within 1.1 kpc of the plane, in M☉/pc², from the vertical force there.
    local_density_msun_pc3 : float
        The density in the mid-plane, in M☉/pc³.
    galaxy : Galaxy
        The Galaxy with the fitted values.
    converged : bool
        Whether the fit reached its optimum.
    """

    factor: float
    factor_error: float
    surface_density_msun_pc2: float
    local_density_msun_pc3: float
    galaxy: Galaxy
    converged: bool


@with_shared_keywords
def measure_potential(
    source: Counts | PathLike,
    known_lf: Any,
    *,
    out: PathLike | None = None,
    config: Config = None,
    **settings: Any,
) -> PotentialMeasurement:
    """Fit the strength of the vertical potential while the total LF is held to `known_lf`.

    The known LF sets the distance scale, so ``free="solar-motion"`` is allowed.

    Parameters
    ----------
    source : Counts, path, or a list of them
        Counts, a counts.fits or the folder of a run. Several are taken as `invert` takes them.
    known_lf : path, Table or DataFrame
        Its columns are `abs_mag` (rising bin centres, in mag), `phi` (mid-plane stars per pc³ per
        mag) and optionally `phi_error`.
    out : path, optional
        The folder for potential.json.
    **settings : optional
        The keywords of `invert`.

    Returns
    -------
    PotentialMeasurement
        The strength of the potential, and the densities that it implies.
    """
    known = _read_known(known_lf)
    if out is not None:
        check_writable_folder(out)
    rough = prepare_inversion(source, config=config, **settings).rough_fit
    problem = rough.problem.under(rough.given)
    nodes = problem.basis.abs_mag.nodes
    if known.abs_mag[0] < nodes[1] or known.abs_mag[-1] > nodes[-2]:
        raise SurveyLFError(
            f"The known LF reaches beyond the fitted magnitudes, {nodes[1]:.1f} to "
            f"{nodes[-2]:.1f}. Cut the table, or widen fit.abs_mag_range."
        )

    def refit(current: Problem, start: Array, near: Factorised | None) -> Posterior:
        plain = current.objective(current.settings.smoothing or 1.0)
        return current.fit(AnchoredLikelihood(plain, current.basis, known), start)

    freed = problem.settings.model_copy(update={"free": ("potential", *problem.settings.free)})
    parameters = [
        one
        for one in parameters_of(problem.assumptions, freed, problem.counts)
        if one.role != "held" and (one.role == "free" or one.source != "potential")
    ]
    with one_blas_thread():
        start = GalaxyFit(
            problem,
            refit(problem, rough.posterior.solution.x, None),
            parameters,
            np.zeros(len(parameters)),
        )
        fitted = fit_galaxy(start, refit, _SETTLED_GAIN)
        found = GalaxyErrors(fitted).table["potential_factor"]
    galaxy = fitted.problem.assumptions.galaxy
    psi = galaxy.potential(np.array([1.0, _STANDARD_HEIGHT_PC - 0.5, _STANDARD_HEIGHT_PC + 0.5]))
    measured = PotentialMeasurement(
        found["value"],
        found["error"],
        float(psi[2] - psi[1]) / (2 * math.pi * GRAVITY),
        float(psi[0]) / (2 * math.pi * GRAVITY),
        galaxy,
        fitted.converged and fitted.posterior.solution.converged,
    )
    if out is not None:
        record = {"format_version": FORMAT_VERSION, **vars(measured)}
        record["galaxy"] = galaxy.model_dump(exclude_none=True)
        with atomic_file(Path(out) / "potential.json") as draft:
            draft.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    return measured


def _read_known(source: Any) -> KnownLF:
    table = read_small_table(source, "the known LF", ("abs_mag", "phi"))
    abs_mag, phi = np.asarray(table["abs_mag"]), np.asarray(table["phi"])
    if len(phi) < 2 or not (np.all(np.diff(abs_mag) > 0) and np.all(phi > 0)):
        raise SurveyLFError(
            "The known LF needs two or more rows, with abs_mag rising and phi above zero."
        )
    stated = [np.asarray(table[name], float) for name in _ERROR_COLUMNS if name in table.colnames]
    relative = np.fmax((stated[0] if stated else 0.0) / phi, _LEAST_RELATIVE_ERROR)
    return KnownLF(abs_mag, np.gradient(abs_mag), phi, relative)
