"""The catalogue. Each function returns a `Model` with working defaults and a default start."""

from ._lotka_volterra import lotka_volterra
from ._web import chemostat_web

__all__ = ["chemostat_web", "lotka_volterra"]
