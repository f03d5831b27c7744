"""Fits Avrami's exponent to PFHub's benchmarks 8b and 8c, over several draws of their nuclei.

python demos/avrami.py 8c 10 domain.cells=512 time.tolerance=0.03
"""

import sys
from pathlib import Path

import numpy as np

import tfch_fem as tf


def avrami_exponent(times: np.ndarray, fractions: np.ndarray) -> float:
    """Return the slope of ln(−ln(1 − Y)) against ln t, where the former is between −2 and 0."""
    is_solid = (times > 0) & (fractions > 1e-3)
    x, y = np.log(times[is_solid]), np.log(-np.log1p(-fractions[is_solid]))
    evenly = np.linspace(*np.interp([-2, 0], y, x), 100)  # so that the steps have no weight
    return float(np.polyfit(evenly, np.interp(evenly, x, y), 1)[0])


if __name__ == "__main__":
    part, count, *settings = sys.argv[1:]
    case, exponents = Path(__file__).with_name(f"pfhub_{part}.toml"), []
    for seed in range(int(count)):
        own = [*settings, f"fields.phi.nuclei.seed={seed}"]
        table = tf.run_case(
            case, f"runs/avrami/{part}-{seed}", own, True, progress=False
        ).diagnostics
        exponents.append(avrami_exponent(table["time"], table["solid_fraction"]))
        print(f"seed {seed}: {exponents[-1]:.3f}, to t = {table['time'][-1]:.1f}", flush=True)
    print(f"mean {np.mean(exponents):.2f}, standard deviation {np.std(exponents, ddof=1):.2f}")
