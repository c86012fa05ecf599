import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco._linalg import coefficients, is_hurwitz
from jaxeco._loops._draws import _STABLE, _verdict


def is_stable(matrix):
    return _verdict(jnp.asarray(matrix, float)) & _STABLE > 0


@pytest.mark.parametrize("size", [1, 2, 4, 5, 12])
def test_agrees_with_lapack_on_sparse_random_matrices_in_any_unit(size):
    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(300, size, size)) * (rng.random((300, size, size)) < 0.6)
    matrices -= rng.uniform(0, 1.5 * size**0.5, (300, 1, 1)) * np.eye(size)
    both = jax.jit(jax.vmap(lambda m: (jnp.stack(coefficients(m)), is_stable(m))))
    expected = np.linalg.eigvals(matrices).real.max(axis=1) < 0
    assert 0 < expected.sum() < 300
    np.testing.assert_allclose(both(matrices)[0], list(map(np.poly, matrices)), 1e-8, 1e-8)
    for unit in (1, 1e-9, 1e9):
        np.testing.assert_array_equal(both(unit * matrices)[1], expected)


def test_neutral_matrices_are_not_stable():
    assert not is_stable([[0, -0.3], [0.7, 0]])
    assert not is_stable([[-0.1, -0.3], [-0.1 / 3, -0.1]])
    assert not is_stable(np.zeros((2, 2)))


@pytest.mark.parametrize("polynomial", [[1, 1, 2, 1, 2], [1, 1, 3, 2, 1, 1], [1, 1, 4, 2, 3, 1, 1]])
def test_positive_coefficients_do_not_suffice(polynomial):
    assert not is_hurwitz(polynomial)
