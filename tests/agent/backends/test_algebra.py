"""The small linear algebra of a stage, against NumPy."""

import numpy as np
import pytest

from foresee_agent.backends.algebra import positive_part

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_the_positive_part_keeps_a_semidefinite_matrix_and_mends_another(rank):
    factor = np.random.default_rng(rank).normal(size=(4, rank))
    matrix = factor @ factor.T
    np.testing.assert_allclose(positive_part(matrix), matrix, atol=1e-7)
    assert np.linalg.eigvalsh(positive_part(matrix - 0.5 * np.eye(4))).min() > -1e-12


@pytest.mark.parametrize("rounding", [-1e-16, 0.0, 1e-16])
def test_the_positive_part_does_not_depend_on_the_rounding_of_a_zero_pivot(rounding):
    matrix = np.array([[rounding, 1, 1], [1, 2, -1], [1, -1, 2]])
    np.testing.assert_allclose(positive_part(matrix)[1:, 1:], matrix[1:, 1:], atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_the_positive_part_keeps_what_is_positive_whatever_the_units(seed):
    rng = np.random.default_rng(seed)
    root, scale = rng.normal(size=(4, 4)), np.outer(*[10.0 ** rng.uniform(-6, 6, 4)] * 2)
    kept, cut = (np.array(positive_part(a)) for a in (root @ root.T, root + root.T))
    scaled = np.array(positive_part((root + root.T) * scale))
    np.testing.assert_allclose(kept, root @ root.T, atol=1e-9)
    np.testing.assert_allclose(scaled / scale, cut, atol=1e-9)
    assert np.linalg.eigvalsh(cut)[0] > -1e-9
