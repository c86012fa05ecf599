"""Runs for the tests of the catalogue and the theory, in two lengths so that little compiles."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.interpolate import CubicSpline

import jaxeco as je


class Run(NamedTuple):
    t: np.ndarray
    x: np.ndarray
    log10_x: np.ndarray
    status: int
    t_end: float


def run(model, t1, x0=None, since=0.0, points=40):
    """The orbit from time `since` to `t1`."""
    ts = np.concatenate([[0], np.linspace(since, t1, points + 1)[1:]])
    s = je.solve(model, x0, ts, rtol=1e-10)
    return Run(
        ts[1:], np.asarray(s.x)[1:], np.asarray(s.log10_x)[1:], int(s.status), float(s.t_end)
    )


def trace(model, t1, x0=None, since=0.0):
    """A run that is dense enough to interpolate."""
    return run(model, t1, x0, since, points=1500)


def limit(model, t1=2000, x0=None):
    return run(model, t1, x0).x[-1]


class Cycle:
    """The last whole turn of a run, between upward crossings of one variable's middle level."""

    def __init__(self, run, variable=0):
        self.present = np.isfinite(run.log10_x).all(axis=0)
        self.logs = CubicSpline(run.t, np.where(self.present, run.log10_x, 0))
        marker = CubicSpline(run.t, run.log10_x[:, variable])
        crossings = marker.solve(
            marker(run.t).max() - 0.5 * np.ptp(marker(run.t)), extrapolate=False
        )
        start, end = crossings[marker(crossings, 1) > 0][-2:]
        self.period = end - start
        logs = self.logs(start + self.period * np.arange(8192) / 8192)
        self.x = 10**logs * self.present
        self.mean = self.x.mean(axis=0)
        self.log10_min = np.where(self.present, logs.min(axis=0), -np.inf)


@eqx.filter_jit
def _jacobian(model, x):
    return jax.jacfwd(model, 1)(0.0, x)


def eigenvalues(model, x):
    """In order of their real parts, then their imaginary parts."""
    return np.sort_complex(np.linalg.eigvals(np.asarray(_jacobian(model, np.array(x, float)))))


@eqx.filter_jit
def _rates(model, x):
    return model.rates(0.0, x)


def rates(model, x):
    return np.asarray(_rates(model, np.array(x, float)))


def pair(real, imaginary):
    return [complex(real, -imaginary), complex(real, imaginary)]
