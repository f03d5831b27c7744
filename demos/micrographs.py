"""Make the tutorial's micrographs: a run at α = 0.6, spoilt as a microscope would spoil it.

The units are micrometres and seconds. The camera's clock starts 4 s after the quench.
"""

import numpy as np
from common import IS_FIRST_RANK, parse, parser
from PIL import Image, ImageDraw, ImageFont

import tfch_fem as tf

TIMES, LATE, PIXELS, PIXEL = [0, 5, 15, 30, 60, 120, 240, 480, 900, 1800, 3600, 7200], 4, 288, 0.06

home = parse(parser(__doc__, has_case=False)).output / "micrographs"
random, (y, x) = np.random.default_rng(7), np.mgrid[-1 : 1 : PIXELS * 1j, -1 : 1 : PIXELS * 1j]
start = 0.03 * random.normal(size=x.shape)
model = tf.CahnHilliard(alpha=0.6, epsilon=0.05, mobility=0.04)
solver = tf.SpectralSolver(model, start, [PIXELS * PIXEL] * 2, scheme="bdf")
ages = [time + LATE for time in TIMES]

for step in tf.evolve(solver, tf.AdaptiveSteps(ages[-1], 1e-2, snapshots=ages)):
    if step.snapshot and IS_FIRST_RANK:
        lamp = random.uniform(0.85, 1.1) * (1 - 0.15 * (x**2 + y**2)) * (1 + 0.12 * x)
        grey = lamp * (120 + 45 * solver.phi) + 3 * random.normal(size=x.shape)
        image = Image.fromarray(grey.clip(0, 255).astype(np.uint8))
        pen = ImageDraw.Draw(image)
        pen.ellipse([61, 80, 70, 88], fill=255)  # dust
        pen.rectangle([225, 272, 225 + 3 / PIXEL, 276], fill=255)
        pen.text((234, 254), "3 um", fill=255, font=ImageFont.load_default(14))
        home.mkdir(parents=True, exist_ok=True)
        image.save(home / f"{round(step.time - LATE):04d}s.jpg", quality=88)
