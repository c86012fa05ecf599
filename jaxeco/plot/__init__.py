"""Figures. Each function takes a result and optional matplotlib axes, and returns the axes."""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
