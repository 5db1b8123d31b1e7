"""The product with an assembled block of rows, in this process or on a worker."""

import numpy as np
from scipy.sparse import csr_array

from hgcore._checks import Array


def real_product(matrix: csr_array, vectors: Array) -> Array:
    """SciPy would copy a real matrix to complex on every product with a complex vector."""
    if vectors.dtype.kind == "c" and matrix.dtype.kind != "c":
        pairs = np.ascontiguousarray(vectors).reshape(len(vectors), -1).view(float)
        return np.asarray((matrix @ pairs).view(complex).reshape(-1, *vectors.shape[1:]))
    return np.asarray(matrix @ vectors)
