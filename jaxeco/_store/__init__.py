"""The shape of a result, and keeping it on disk chunk by chunk."""

from ._fingerprint import PROBES, fingerprint
from ._labels import COMPUTED, Field, Layout, Table, design_coordinates, to_dataset, variable
from ._reading import open_store
from ._resuming import Begun
from ._writing import writing
