"""The error that no parameter carries: that of the model's form, and of what it fails to describe.

docs/results.md gives the reasons, and says which mocks the sizes were set on.
"""

import numpy as np
from scipy.special import expit

from surveylf.core.arrays import Array
from surveylf.core.geometry import distance_pc
from surveylf.fit.assumptions import narrowness
from surveylf.fit.problem import Problem
from surveylf.results.residuals import Residuals

# In dex, for unevolved and for evolved stars; first without parallaxes, then with them.
_OF_THE_THIN_DISC = ((0.02, 0.05), (0.015, 0.03))
_OF_AN_OLD_GROUP = ((0.05, 0.22), (0.04, 0.08))
# Distant stars fix the thin disc's density in the mid-plane only through its assumed layers.
_OF_THE_MID_PLANE = 0.05
# The most luminous stars are young, and lie in a layer too thin and patchy to be counted from afar.
_YOUNG_ABOVE_SUN_MAG, _OF_THE_YOUNG_PER_MAG = 5.0, 0.12
# Stars that could as well belong to another group are shared out by the shapes assumed.
_OF_A_GROUP_ALL_IN_DOUBT = 0.3
# A local Galaxy is not fitted, and its old groups are only stand-ins for the real ones.
_OF_A_LOCAL_GALAXY = {"thin disc": 0.0, "thick disc": 0.17, "halo": 0.4}
_EVOLVED_ABOVE_SUN_MAG, _TURN_OFF_WIDTH_MAG = 1.4, 0.15

# In mag below the Sun: the dwarfs that give a group's usual share, and those where it may stray.
_BRIGHT_DWARFS_MAG, _FAINT_DWARFS_MAG = (0.5, 3.0), 3.75
_OF_A_RISING_SHARE = 0.6

_DEX_PER_EXCESS = 0.2
_DEX_PER_EXCESS_IF_WARNED_OF = 0.8
# One field cannot tell a gradient across the Galaxy from a change with height.
_OF_A_SINGLE_FIELD = 0.15
_LOCAL_REACH_PC = 1500.0
_OF_ALL_BEYOND_REACH = 0.4
_MUCH_BEYOND_REACH = 0.2


class ModelError:
    """The error in dex of any set of components, by absolute magnitude."""

    def __init__(self, problem: Problem, phi: Array, residuals: Residuals) -> None:
        counts, self._galaxy = problem.layout.counts, problem.assumptions.galaxy
        self._with_parallaxes = counts.grid.parallax_edges is not None
        self._sun_abs_mag = counts.photometry.sun_abs_mag
        self._groups = np.array([one.group for one in self._galaxy.components])
        self._nodes, self._lf = problem.basis.abs_mag.nodes, phi.sum(axis=0)
        stars = problem.kernel.stars_by_distance(phi)
        self._shares = stars.sum(axis=0) / stars.sum()
        excess = max(view["excess"] for view in residuals.statistics().values())
        self._misfit = excess * (
            _DEX_PER_EXCESS_IF_WARNED_OF if residuals.complaint() else _DEX_PER_EXCESS
        )
        self._field = _OF_A_SINGLE_FIELD * narrowness(counts)
        self._doubt = _doubt_of_groups(problem, phi, self._groups)
        self._is_local = problem.assumptions.model != "axisymmetric"
        far = distance_pc(problem.kernel.moduli) > _LOCAL_REACH_PC
        self._beyond_reach = self._is_local * float(stars[far].sum() / stars.sum())

    def of(self, members: Array, abs_mag: Array) -> Array:
        groups = set(self._groups[members > 0].tolist())
        group = "thin disc" if "thin disc" in groups or len(groups) > 1 else groups.pop()
        sizes = _OF_THE_THIN_DISC if group == "thin disc" else _OF_AN_OLD_GROUP
        unevolved, evolved = sizes[self._with_parallaxes]
        turn_off = self._sun_abs_mag - _EVOLVED_ABOVE_SUN_MAG
        form = unevolved + (evolved - unevolved) * expit((turn_off - abs_mag) / _TURN_OFF_WIDTH_MAG)
        # What the model gets wrong about the many can pass for the few.
        misfit = self._misfit / np.sqrt(max(self._shares @ members, 1e-6))
        local = self._is_local * _OF_A_LOCAL_GALAXY[group]
        others = [misfit, local, self._field, _OF_ALL_BEYOND_REACH * self._beyond_reach]
        if group == "thin disc" and not (self._is_local or self._with_parallaxes):
            others.append(_OF_THE_MID_PLANE)
        if group == "thin disc":
            young = np.maximum(self._sun_abs_mag - _YOUNG_ABOVE_SUN_MAG - abs_mag, 0.0)
            form = np.hypot(form, _OF_THE_YOUNG_PER_MAG * young)
        else:
            form = np.maximum(form, _OF_A_GROUP_ALL_IN_DOUBT * self._doubt[group] ** 2)
            form = np.hypot(form, _OF_A_RISING_SHARE * self._rise_of_share(members, abs_mag))
        return np.hypot(form, np.linalg.norm(others))

    def _rise_of_share(self, members: Array, abs_mag: Array) -> Array:
        """In dex, from bright dwarfs to faint ones.

        Faint stars of the thin disc, put a little too far, pass for brighter ones of an old group.
        That is another optimum, so the curvature at this one says nothing of it.
        """
        share = np.log10(self._lf @ members / self._lf.sum(axis=1) + 1e-300)
        bright = np.linspace(*_BRIGHT_DWARFS_MAG) + self._sun_abs_mag
        rise = np.interp(abs_mag, self._nodes, share) - np.interp(bright, self._nodes, share).mean()
        return np.maximum(rise, 0.0) * (abs_mag > self._sun_abs_mag + _FAINT_DWARFS_MAG)

    def complaint(self) -> str | None:
        """A warning if the stars lie farther away than the model is meant for."""
        if self._beyond_reach < _MUCH_BEYOND_REACH:
            return None
        return (
            f"The fit puts {self._beyond_reach:.0%} of the stars beyond {_LOCAL_REACH_PC:,.0f} pc, "
            f"the reach of a model of the Sun's neighbourhood such as '{self._galaxy.name}'. "
            "This is a limit of the model, not a sign of missing stars. Use --galaxy milky-way "
            "with its own model, or a brighter faint limit."
        )


def _doubt_of_groups(problem: Problem, phi: Array, groups: Array) -> dict[str, float]:
    """The mean chance, over a group's stars, that the fit would give one to another group."""
    n, expected = problem.layout.n, problem.likelihood.evaluate(phi)[2]
    doubt = {}
    for group in set(groups.tolist()) - {"thin disc"}:
        chance = problem.kernel.expected(phi * (groups == group)) / expected
        doubt[group] = 1 - float(n @ chance**2 / max(n @ chance, 1e-300))
    return doubt
