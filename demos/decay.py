"""Fit the late energy decay, to set beside t^(−α/3) (Tang, Yu and Zhou, arXiv:1808.01471).

Each α is fitted over the same stage of coarsening, which is a range of energies.
"""

import numpy as np
from common import DEMOS, overlay, parse, parser, publish

import tfch_fem as tf

options = parser(__doc__)
options.add_argument("--seeds", type=int, default=3)
options.add_argument("--energies", type=float, nargs=2, default=[0.03, 0.08], help="per unit area")
arguments = parse(options)
low, high = arguments.energies

home, lines = arguments.output / "decay", ["alpha,seed,exponent,predicted"]
first_seeds = []
for alpha in (0.4, 0.6, 0.8):
    for seed in range(arguments.seeds):
        settings = [
            "space.method=spectral",
            "domain.size=[2, 2]",
            "domain.cells=[192, 192]",
            "time.stepping=adaptive",
            "time.tolerance=3e-3",
            f"time.end={4 ** (1 / alpha)}",
            f"model.alpha={alpha}",
            f"initial.seed={seed}",
        ]
        folder = home / f"alpha={alpha},seed={seed}"
        result = tf.run_case(
            DEMOS / "coarsening.toml", folder, settings + arguments.set, force=True
        )
        first_seeds += [result] if seed == 0 else []
        time = result.diagnostics["time"]
        energy = result.diagnostics["energy"] / np.prod(result.case["domain"]["size"])
        stage = time[(low < energy) & (energy < high)]
        even = np.geomspace(stage[0], stage[-1], 200)  # steps crowd where the pattern changes
        exponent = np.polyfit(np.log(even), np.log(np.interp(even, time, energy)), 1)[0]
        lines.append(f"{alpha},{seed},{exponent:.4f},{-alpha / 3:.4f}")

overlay(first_seeds, home)
publish(lines, home / "exponents.csv")
