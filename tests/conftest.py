import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxeco  # noqa: F401  (configures JAX before any test module computes)

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def reference_data():
    """A function from a file name to its path among other people's published data."""
    beside_checkout = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXECO_REFERENCE_DATA", beside_checkout))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not distributed with jaxeco; set JAXECO_REFERENCE_DATA")
        return folder / name

    return find


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["JAXECO_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
