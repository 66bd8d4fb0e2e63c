"""LAPACK's routines for small Hermitian pencils."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg


class Lapack(NamedTuple):
    cholesky: Callable[..., Any]
    solve: Callable[..., Any]
    invert: Callable[..., Any]
    reduce: Callable[..., Any]
    substitute: Callable[..., Any]
    some: Callable[..., Any]
    every: Callable[..., Any]
    update: Callable[..., Any]


@cache
def lapack_for(dtype: np.dtype[Any]) -> Lapack:
    """SciPy's own wrappers would cost more than these small problems do."""
    kind = "he" if dtype.kind == "c" else "sy"
    names = ("potrf", "potrs", "trtri", f"{kind}gst", "trtrs", f"{kind}evr", f"{kind}gv")
    update = scipy.linalg.get_blas_funcs(f"{kind}rk", dtype=dtype)
    return Lapack._make([*scipy.linalg.get_lapack_funcs(names, dtype=dtype), update])
