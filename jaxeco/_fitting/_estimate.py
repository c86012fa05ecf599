"""The optimum, and what its curvature says about precision and identifiability."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri, stdtrit

from .._model import as_level, is_forced
from ._noise import POISSON
from ._problem import Problem, listed
from ._search import Optima, best_of, tied

# Eigenvalues of the information, scaled to a unit diagonal.
_SINGULAR, _NEARLY_SINGULAR = 1e-11, 1e-4
_NO_EFFECT = 1e-14  # information on a logarithm that is only rounding


@dataclass(frozen=True)
class Estimate:
    """The best of the optima that the starts reached."""

    problem: Problem
    points: np.ndarray
    """Where each start began."""
    optima: Optima

    @cached_property
    def best(self) -> dict[str, np.ndarray]:
        return {name: values[best_of(self.optima)] for name, values in self.optima.items()}

    @property
    def u(self) -> np.ndarray:
        return self.best["u"]

    @cached_property
    def values(self) -> np.ndarray:
        return self.problem.objective.coordinates.values(self.u)

    @cached_property
    def slopes(self) -> np.ndarray:
        return self.problem.objective.coordinates.slopes(self.u)

    @cached_property
    def is_sigma(self) -> np.ndarray:
        return np.array([unknown.kind == "noise" for unknown in self.problem.unknowns])

    @cached_property
    def removed(self) -> np.ndarray:
        """Which unknowns the lasso has set to 0."""
        return (self.problem.objective.lasso > 0) & (self.u == 0)

    @cached_property
    def at_bound(self) -> np.ndarray:
        box = self.problem.objective.coordinates
        # A logarithm nears a bound of 0 too slowly to touch it.
        size = np.array([unknown.size for unknown in self.problem.unknowns])
        vanishing = (np.abs(self.u) < 0.01) & (box.scale < size) & (box.lower * box.upper >= 0)
        return ((self.u <= box.lower) | (self.u >= box.upper) | vanishing) & ~self.removed

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The information's eigenvalues and vectors at unit diagonal, and that scaling."""
        information = self.best["curvature"]
        diagonal = np.diagonal(information)
        used = (diagonal > _NO_EFFECT) & ~self.removed
        unit = used / np.sqrt(np.where(used, diagonal, 1))
        # Censoring ties sigma to the means. Otherwise the expected coupling is 0.
        if (self.problem.y < self.problem.objective.noise.limit).any():
            coupled = information + self.best["coupling"]
            if np.linalg.eigvalsh(coupled * unit * unit[:, None])[0] > 0:
                information = coupled
        return *np.linalg.eigh(information * unit * unit[:, None]), unit

    @cached_property
    def _inverse(self) -> np.ndarray:
        """The inverse information, over the directions that the data determine."""
        sizes, directions, unit = self._spectrum
        kept = directions[:, sizes > _SINGULAR] * unit[:, None]
        return (kept / sizes[sizes > _SINGULAR]) @ kept.T

    def _projector(self, below: float) -> np.ndarray:
        sizes, directions, _ = self._spectrum
        return directions[:, sizes <= below] @ directions[:, sizes <= below].T

    @cached_property
    def undetermined(self) -> np.ndarray:
        """Which unknowns can change, alone or with others, and leave the fit as it is."""
        return (np.diagonal(self._projector(_SINGULAR)) > 1e-8) & ~self.removed

    @cached_property
    def effective_unknowns(self) -> float:
        """How many numbers were estimated, sigmas apart. A penalised one counts for less."""
        shrunk = self.problem.objective.ridge * self.slopes**2 * np.diagonal(self._inverse)
        return float((~self.is_sigma & ~self.removed).sum() - shrunk.sum())

    @property
    def dof(self) -> float:
        return max(len(self.problem.y) - self.effective_unknowns, 1.0)

    @property
    def is_studentised(self) -> bool:
        """Whether the noise is Gaussian with an estimated sigma, as in least squares."""
        noise = self.problem.objective.noise
        return bool(((noise.family < POISSON) & (noise.slot >= 0)).all())

    @property
    def inflation(self) -> float:
        """The factor that takes a maximum-likelihood variance to an unbiased one."""
        return len(self.problem.y) / self.dof if self.is_studentised else 1.0

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the coordinates, with undetermined directions left out."""
        return self._inverse * self.inflation

    @cached_property
    def stderr(self) -> np.ndarray:
        errors = np.sqrt(np.diagonal(self.covariance)) * self.slopes
        return np.where(self.removed, np.nan, np.where(self.undetermined, np.inf, errors))

    @property
    def aic(self) -> float:
        return 2 * float(self.effective_unknowns + self.is_sigma.sum() - self.best["loglik"])

    @property
    def residual_stderr(self) -> float:
        noise = self.problem.objective.noise
        if np.ptp(noise.family) or noise.has_counts:
            return np.nan
        errors = noise.residuals(self.problem.y, self.best["mean"], np.ones(1))
        return float(np.sqrt((errors**2).sum() / self.dof))

    def quantile(self, level: float) -> float:
        """How many standard errors an interval extends to each side."""
        tail = (1 + as_level(level)) / 2
        return float(stdtrit(self.dof, tail) if self.is_studentised else ndtri(tail))

    def wald_interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Intervals that are symmetric in the logarithm of whatever keeps its sign."""
        unknowns, values = self.problem.unknowns, self.values
        reach = np.array([[-1], [1]]) * self.quantile(level) * self.stderr
        logged = np.array([unknown.keeps_sign for unknown in unknowns]) & ~self.at_bound
        with np.errstate(all="ignore"):
            ends = np.where(logged, values * np.exp(reach / values), values + reach)
        low, high = np.clip(ends, *np.transpose([(u.low, u.high) for u in unknowns]))
        return low, high

    @cached_property
    def confounded(self) -> list[list[str]]:
        """Groups of unknowns that the data cannot tell apart. One alone has no effect."""
        weak = self._projector(_NEARLY_SINGULAR)
        loose = (np.diagonal(weak) > 0.01) & (self.stderr > np.abs(self.values))
        links = (np.abs(weak) > 1e-3) & loose & loose[:, None]
        links |= np.abs(self._projector(_SINGULAR)) > 1e-8
        group, labels = connected_components(links)[1], np.array(self.problem.labels)
        members = [group == number for number in np.unique(group)]
        return [labels[m].tolist() for m in members if m.sum() > 1 or self.undetermined[m].any()]

    @cached_property
    def _elsewhere(self) -> np.ndarray:
        """Starts × unknowns: where a start fits as well as the best, with another value."""
        apart = np.abs(self.optima["u"] - self.u) > 2 * self.stderr / self.slopes + 0.01
        return apart & (tied(self.optima) & self.optima["converged"])[:, None]

    @property
    def agreeing(self) -> int:
        """How many starts reached this optimum."""
        return int((tied(self.optima) & ~self._elsewhere.any(axis=1)).sum())

    def rivals(self, *, aliases: bool) -> list[str]:
        """The unknowns in which equally good fits differ: faster cycles, or else all other fits."""
        faster = self.optima["pace"][:, 0] > 3 * self.best["pace"][0]
        differing = self._elsewhere[faster == aliases].any(axis=0)
        return np.array(self.problem.labels)[differing].tolist()

    @property
    def _outruns_the_samples(self) -> bool:
        models = [arrays.model for arrays in self.problem.experiments.values()]
        expected, seen = self.best["pace"]
        # Pulses and forcing rightly move a community between samples.
        return expected > 4 * seen + 1 and not any(map(is_forced, models))

    def warnings(self) -> list[str]:
        """Each reason to doubt the estimates or their errors."""
        found, starts = [], len(self.optima["value"])
        if not self.best["converged"]:
            cause = ", having used up max_iterations" * bool(self.best["out_of_iterations"])
            found.append(
                f"The fit did not converge{cause}: the log-likelihood may still rise by about "
                f"{self.best['decrement'] / 2:.2g}, so its estimates and errors are not reliable. "
                "Raise max_iterations or starts, tighten rtol, or give bounds."
            )
        elif starts > 1 and self.agreeing == 1:
            found.append(
                f"Only 1 of {starts} starts reached the best fit, so a better one may exist. "
                "Raise starts, or give better guesses or bounds."
            )
        if self._outruns_the_samples:
            found.append(
                "The fitted community cycles faster than it was sampled, so it may be an alias of "
                "a slower one. Give slower rates as guesses, or upper bounds."
            )
        if rivals := self.rivals(aliases=False):
            found.append(
                f"Another fit is just as good, with other values of {listed(rivals)}. Give bounds "
                "that choose between them."
            )
        for group in self.confounded:
            found.append(
                f"The data cannot tell {listed(group)} apart: a change in one is made up by the "
                "others. Fix one of them, or observe more."
                if len(group) > 1
                else f"The data say nothing about {group[0]}. Fix it, or observe what it affects."
            )
        if (stuck := self.at_bound & ~self.is_sigma & ~self.undetermined).any():
            found.append(
                f"At a bound, or at 0: {listed(np.array(self.problem.labels)[stuck].tolist())}. "
                "Standard errors mislead there; use profile(), or widen the bounds."
            )
        return found
