"""Let a drop settle on a wall, and measure its contact angle."""

import numpy as np
from common import DEMOS, overlay, parse, parser, publish

import tfch_fem as tf


def contact_angle(result: tf.Run) -> float:
    """Of the circle that best fits the line φ = 0, away from the wall."""
    last = result.snapshot(-1)
    phi, xy = last.values["phi"], last.points[:, :2]
    start, end = last.cells.ravel(), np.roll(last.cells, 1, axis=1).ravel()
    start, end = (ends[phi[start] * phi[end] < 0] for ends in (start, end))
    line = xy[start] + (phi[start] / (phi[start] - phi[end]))[:, None] * (xy[end] - xy[start])
    line = line[line[:, 1] > 3 * result.case["model"]["epsilon"]]
    x, y, rest = np.linalg.lstsq(np.c_[2 * line, np.ones(len(line))], (line**2).sum(axis=1))[0]
    return float(np.degrees(np.arccos(-y / np.sqrt(rest + x**2 + y**2))))


arguments = parse(parser(__doc__))
home, runs, lines = arguments.output / "drop", [], ["wall,measured"]
for angle in (60, 120):
    settings = f"model.contact_angles.bottom={angle}", *arguments.set
    runs.append(tf.run_case(DEMOS / "drop.toml", home / f"{angle} degrees", settings, force=True))
    lines.append(f"{angle},{contact_angle(runs[-1]):.2f}")

overlay(runs, home)
publish(lines, home / "angles.csv")
