"""The solvers that `solve` and `sweep` choose from, for passing as ``solver=``.

`Tsit5` and `Rodas5P` are ordinary diffrax solvers and also work in ``diffrax.diffeqsolve``.
"""

from ._rodas import Rodas5P
from ._taylor import Taylor
from ._tsit5 import Tsit5

__all__ = ["Rodas5P", "Taylor", "Tsit5"]
