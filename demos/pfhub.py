"""Run NIST PFHub benchmarks, and write the free energy as the CSV that PFHub asks for."""

import numpy as np
from common import DEMOS, IS_FIRST_RANK, parse, parser

import tfch_fem as tf

options = parser(__doc__)
options.add_argument("benchmarks", nargs="+", choices=["1a", "1b", "1c", "1d", "2b"])
arguments = parse(options)

for name in arguments.benchmarks:
    folder = arguments.output / f"pfhub_{name}"
    run = tf.run_case(DEMOS / f"pfhub_{name}.toml", folder, arguments.set, force=True)
    time, energy = run.diagnostics["time"], run.diagnostics["energy"]
    if IS_FIRST_RANK:
        path = folder / f"free_energy_{name}.csv"
        np.savetxt(path, np.c_[time, energy], delimiter=",", header="time,free_energy", comments="")
        print(name, *(f"F({t:g}) = {np.interp(t, time, energy):.2f}" for t in run.times), sep="  ")
