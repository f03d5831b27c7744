"""The compiled products, against SciPy."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from scipy.sparse import diags_array

from tfch_fem.fem.compiled.ordering import Ordering
from tfch_fem.fem.compiled.sparse_matrix import load_products, sliced


@pytest.mark.parametrize("hash_is_useless", [False, True])
def test_slices_share_their_values_only_if_those_are_equal(hash_is_useless, monkeypatch):
    if hash_is_useless:
        monkeypatch.setattr("tfch_fem.fem.compiled.sparse_layout.scramble", np.zeros_like)
    band = np.tile([3, 0, 0, 0, -1, -1, -1, 4, 0, -1, -1, -1, 4, 4, 4, 0.0], 4)
    plain = diags_array([np.full(64, 4.0), band], offsets=[0, 8], shape=(64, 72)).tocsr()
    matrix = PETSc.Mat().createAIJ(plain.shape, csr=(plain.indptr, plain.indices, plain.data))
    product = sliced(matrix, load_products(fd.COMM_WORLD), Ordering(), Ordering()).multiply
    np.testing.assert_array_equal(product(np.arange(72.0)), plain @ np.arange(72.0))
