"""Fitting models to series of observations, and the uncertainty of what follows from a fit."""

from ._experiment import Experiment
from ._fit import fit
from ._result import Fit
from ._sensitivities import sensitivities

__all__ = ["Experiment", "Fit", "fit", "sensitivities"]
