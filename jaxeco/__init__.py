"""Community ecology on JAX: who persists, and how?

The public names are those of ``__init__.pyi``. Each loads on first use, so that a sweep
does not wait for the imports of plotting or fitting.
"""

import lazy_loader as _lazy_loader

from ._config import configure as _configure
from ._version import __version__ as __version__

_configure()

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
