"""Community ecology on JAX: who persists, and how?

The public names are those of ``__init__.pyi``. Each loads on first use, so that a sweep
does not wait for the imports of plotting or fitting.
"""

from importlib import import_module as _import_module

from . import _interpreter
from ._version import __version__ as __version__

_interpreter.importing(_import_module)("._config", __name__).configure()

__getattr__, __dir__, __all__ = _interpreter.lazy_names(__name__, __file__)
