"""The measured error in an interface's energy, against the spacing of the nodes."""

import numpy as np

# From benchmarks/resolution.py: the nodes' spacing in interface widths, and the energy's error.
SPACINGS = (1 / 8, 1 / 6, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)
ERRORS = {
    ("simplex", 1): (2.6e-3, 4.5e-3, 9.9e-3, 2.2e-2, 3.6e-2, 7.1e-2, 1.0e-1),
    ("simplex", 2): (1.2e-4, 3.7e-4, 1.6e-3, 6.1e-3, 1.3e-2, 3.9e-2, 9.8e-2),
    ("simplex", 3): (1.4e-5, 6.6e-5, 4.7e-4, 3.3e-3, 1.0e-2, 2.8e-2, 8.8e-2),
    ("tensor", 1): (1.5e-3, 2.7e-3, 6.1e-3, 1.4e-2, 2.4e-2, 4.7e-2, 8.2e-2),
    ("tensor", 2): (5.9e-5, 1.8e-4, 9.0e-4, 4.7e-3, 8.6e-3, 2.6e-2, 8.0e-2),
    ("tensor", 3): (6.0e-6, 2.4e-5, 1.9e-4, 2.3e-3, 7.8e-3, 2.0e-2, 8.9e-2),
    ("spectral", 1): (3.6e-12, 3.8e-11, 2.6e-7, 8.8e-5, 1.3e-4, 2.6e-2, 7.9e-2),
}


def expected_error(kind: str, degree: int, widths: float) -> float:
    """For nodes that are so many interface `widths` apart."""
    logarithms = np.log(SPACINGS), np.log(ERRORS[kind, degree])
    return float(np.exp(np.interp(np.log(widths), *logarithms)))


def spacing_for(kind: str, degree: int, error: float) -> float:
    """In interface widths. Below the table, the error falls at the elements' order."""
    errors = ERRORS[kind, degree]
    if error < errors[0]:
        return SPACINGS[0] * (error / errors[0]) ** (1 / (2 * degree))
    return float(np.exp(np.interp(np.log(error), np.log(errors), np.log(SPACINGS))))
