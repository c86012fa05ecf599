"""The jaxeco command."""

from ._main import main
