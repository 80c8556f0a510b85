"""What the curvature at the optimum says about sums of Φ: errors, responses and shifts."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from surveylf.core.arrays import Array
from surveylf.solvers.newton import Factorised, Solution, factorise
from surveylf.solvers.poisson import FoldedModel, PenalisedLikelihood

_PROBES = 32
_DRAWS = 200


@dataclass(frozen=True)
class Sums:
    """Sums of Φ. Derivatives are those of their natural logarithms."""

    value: Array
    gradient: Array
    """(parameter, sum)."""
    influence: Array
    """The gradient times the covariance of the parameters."""
    response: Array
    """(group, j, sum): the change in the estimate if a group's true Φ[:, j] grows by a factor e."""


class Posterior:
    """The Gaussian approximation around a solution, with the penalty read as a prior."""

    def __init__(self, objective: PenalisedLikelihood, solution: Solution) -> None:
        self.objective, self.solution = objective, solution
        self.surface = objective.surface
        self.phi = self.surface.phi(solution.x)

    @cached_property
    def _folds(self) -> tuple[Array, Array, Array]:
        likelihood = self.objective.likelihood
        model = cast(FoldedModel, likelihood.model)
        by_fold, gradients = model.by_fold(self.phi, likelihood.n, likelihood.background)
        pulls = np.array([self.surface.pull_back(self.solution.x, g * self.phi) for g in gradients])
        # A fold's share of the whole gradient, which the penalty balances, is no scatter.
        pulls -= pulls.mean(axis=0)
        return by_fold, pulls, np.sum(self.factor.whiten(pulls.T) ** 2, axis=0)

    @property
    def log_likelihood(self) -> float:
        return float(self._folds[0].sum())

    @property
    def fold_pulls(self) -> Array:
        return self._folds[1]

    @property
    def optimism(self) -> float:
        """How much better the fit scores on its own data; `effective_parameters` if all is well."""
        return float(self._folds[2].sum())

    @property
    def held_out_by_fold(self) -> Array:
        """Each fold scored by the fit to all the others, to first order (Stone 1977)."""
        return self._folds[0] - self._folds[2]

    @property
    def held_out_log_likelihood(self) -> float:
        return float(self.held_out_by_fold.sum())

    @property
    def effective_parameters(self) -> float:
        """The number of parameters that the data decide, not the penalty."""
        probes = self._draws(_PROBES)
        return self.surface.size - float(np.sum(probes * (self.stiffness @ probes))) / _PROBES

    @cached_property
    def factor(self) -> Factorised:
        """Of the curvature at the solution. The solver's own dates from before its last steps."""
        if self.solution.converged and self.solution.x is self.solution.factored_at:
            return self.solution.factor
        return factorise(self.objective.curvature(self.solution.x))

    @property
    def latest_factor(self) -> Factorised:
        """That one if it has been taken, and else the solver's own."""
        return self.factor if "factor" in vars(self) else self.solution.factor

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        return self.objective.stiffness(self.solution.x)

    def sums(self, parts: Iterable[tuple[Any, ...]]) -> Sums:
        """Σ Φ[part] for each part, which is an index into Φ."""
        values, gradients, shares = [], [], np.zeros(self.phi.shape)
        for part in parts:
            values.append(self.phi[part].sum())
            shares[part] = self.phi[part] / values[-1]
            gradients.append(self.surface.pull_back(self.solution.x, shares))
            shares[part] = 0.0
        gradient = np.transpose(gradients)
        influence = self.factor.solve_columns(gradient)
        response = self.surface.growths @ (gradient - self.stiffness @ influence)
        response = response.reshape(-1, self.phi.shape[1], len(values))
        return Sums(np.array(values), gradient, influence, response)

    def poisson_variance(self, gradient: Array, influence: Array) -> Array:
        """Of each linear function, from the noise of the counts alone."""
        return np.sum(influence * (gradient - self.stiffness @ influence), axis=0)

    def node_errors(self) -> tuple[Array, Array]:
        """The errors of log Σₖ Φ and of log Φ at every node, from draws."""
        draws = self._draws(_DRAWS).T
        weights, total, each = self.phi / self.phi.sum(axis=-1, keepdims=True), 0.0, 0.0
        for draw in draws:
            change = self.surface.log_change(self.solution.x, draw)
            total, each = total + np.sum(weights * change, axis=-1) ** 2, each + change**2
        return np.sqrt(total / _DRAWS), np.sqrt(each / _DRAWS)

    def _draws(self, number: int) -> Array:
        # The same signs every time, so that a fit repeats and two fits compare fairly.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.surface.size, number))
        return self.factor.correlate(signs)
