"""Files of signed digraphs. `jaxeco.loops` makes their reader and writer public."""

from ._files import read, write
