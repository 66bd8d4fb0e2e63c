"""The type of all arrays. Their shapes are given where they are used."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]
