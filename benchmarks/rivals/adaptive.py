"""The time stepping that the rivals are given: variable-step BDF under error control.

A step takes one Newton iteration from a predictor of its order. If that moves some node far, it
takes more, since one alone is then unstable.
"""

from collections.abc import Callable

import numpy as np

TIMES = tuple(10 ** (quarter / 4) for quarter in range(4, 17))
Solve = Callable[[float, np.ndarray, np.ndarray], np.ndarray]
"""From h, b and a guess of c, the c for which (c − b)/h = ∇·(M∇μ)."""


def march(
    solve: Solve,
    energy: Callable[[np.ndarray], float],
    c: np.ndarray,
    tolerance: float,
    stops: tuple[float, ...] = TIMES,
    dt: float = 0.05,
    nearly_linear: float = 0.04,
    order: int = 2,
):
    """Prints the number of attempts, and the free energy at each of `stops`.

    `dt` is the first step, and `nearly_linear` a tenth of the gap between the phases.
    """
    times, values, energies, attempts = [0.0], [c], [], 0
    for stop in stops:
        while times[-1] < stop * (1 - 1e-12):
            left = stop - times[-1]
            step = left / np.ceil(left / dt - 1e-9) if left < 4 * dt else dt
            t, attempts = times[-1] + step, attempts + 1
            if not t > times[-1]:
                raise SystemExit(f"the solution blows up at t = {t:g}")
            guess = _extrapolated(times, values, t)
            recent = times[-order:]
            h = 1 / sum(1 / (t - time) for time in recent)
            slopes = [u / (t - time) for time, u in zip(recent, values[-order:], strict=True)]
            base = h * _extrapolated(recent, slopes, t)
            new = guess
            for _ in range(4):
                previous, new = new, solve(h, base, new)
                if settled := np.abs(new - previous).max() < nearly_linear:
                    break
            error = np.max(np.std(new - guess, axis=-1) / np.std(new, axis=-1))
            error *= step / (t - times[0]) / tolerance
            error = error * (len(times) > 2) if settled else 8
            growth = 2 if order <= 2 else 1.4  # higher orders are unstable if steps grow faster
            dt = step * np.clip(0.8 * (error + 1e-9) ** (-1 / (order + 1)), 0.2, growth)
            if error <= 1:
                times, values = [*times[-order:], t], [*values[-order:], new]
        energies.append(energy(values[-1]))
    print(attempts, *energies)


def _extrapolated(times: list[float], values: list[np.ndarray], t: float) -> np.ndarray:
    """Return the polynomial through these values, at the time t."""
    return sum(
        value * np.prod([(t - s) / (time - s) for s in times if s != time])
        for time, value in zip(times, values, strict=True)
    )
