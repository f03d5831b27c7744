"""The arrays that every layer passes around."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def evenly_spread(count: int, most: int) -> list[int]:
    """At most so many indices below `count`, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
