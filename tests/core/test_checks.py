import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import rabitq_jax as rq
from rabitq_jax.core import checks

X = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)


class Tensor:
    """As torch's with a gradient and in bfloat16: NumPy takes it only detached and widened."""

    def __init__(self, values, steps=()):
        self.values, self.steps = values, set(steps)

    def detach(self):
        return Tensor(self.values, self.steps | {"detach"})

    def float(self):
        return Tensor(self.values, self.steps | {"float"})

    def cpu(self):
        return self

    def is_floating_point(self):
        return True

    def __len__(self):
        return len(self.values)

    def __array__(self, dtype=None, copy=None):
        if self.steps != {"detach", "float"}:
            raise RuntimeError("Can't call numpy() on this tensor")
        return self.values


FIXED = pa.FixedSizeListArray.from_arrays(X.ravel(), 3)
FORMS = {
    "pandas arrays": pd.Series(list(X), index=range(10, 15)),
    "pandas lists": pd.Series(X.tolist()),
    "pandas values": pd.Series(list(X)).to_numpy(),
    "pandas over Arrow": pd.Series(X.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
    "pandas frame": pd.DataFrame(X),
    "pandas frame of a column": pd.DataFrame({"e": list(X)}),
    "polars lists": pl.Series(X.tolist()),
    "polars arrays": pl.Series(X),
    "arrow lists": pa.array(list(X[[0, 0, 1, 2, 3, 4]]))[1:],
    "nullable frame": pd.DataFrame(X).astype("Float32"),
    "arrow frame": pd.DataFrame(X).astype("float32[pyarrow]"),
    "arrow fixed": FIXED,
    "arrow chunks": pa.chunked_array([FIXED[:2], FIXED[2:]]),
    "arrow tensors": pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "tensor": Tensor(X),
    "tensor rows": list(map(Tensor, X)),
    "tensor scalars": [[Tensor(np.array(value)) for value in row] for row in X],
}


@pytest.mark.parametrize("form", FORMS)
def test_columns_and_rows_are_vectors(form):
    assert np.array_equal(checks.matrix("vectors", FORMS[form]), X)


def test_an_index_takes_them():
    index = rq.FlatIndex.build(FORMS["pandas arrays"])
    assert index.search(FORMS["tensor rows"], 1).ids.ravel().tolist() == list(range(5))


@pytest.mark.parametrize("column", [pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("last, message", [(None, "is None"), ([1.0], r"has shape \(1,\)")])
def test_a_bad_row_is_named(column, last, message):
    with pytest.raises(ValueError, match=f"row 5 of vectors {message}"):
        checks.matrix("vectors", column([*X.tolist(), last]))


@pytest.mark.parametrize(
    "value, message",
    [
        (pd.Series(["[1, 2]", "[3, 4]"]), "str"),
        (pd.DataFrame([[1, None], [2, 3]], dtype="Float32"), "NAType"),
        ((row for row in X), "generator"),
        (scipy.sparse.csr_array(X), "csr_array; call its toarray"),
    ],
)
def test_other_objects_are_named(value, message):
    with pytest.raises(TypeError, match=f"real numbers, not {message}"):
        checks.matrix("vectors", value)
