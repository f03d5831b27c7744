"""Run NIST PFHub benchmarks, and write the free energy as the CSV that PFHub asks for."""

import numpy as np
from command import parser, run

import tfch_fem as tf

options = parser(__doc__)
options.add_argument("benchmarks", nargs="+", choices=["1a", "1b", "1c", "1d"])
arguments = options.parse_args()

for name in arguments.benchmarks:
    folder = run(f"pfhub_{name}", arguments.output / f"pfhub_{name}", *arguments.set)
    result = tf.load_run(folder)
    time, energy = result.diagnostics["time"], result.diagnostics["energy"]
    path = folder / f"free_energy_{name}.csv"
    np.savetxt(path, np.c_[time, energy], delimiter=",", header="time,free_energy", comments="")
    print(name, *(f"F({t:g}) = {np.interp(t, time, energy):.2f}" for t in result.times), sep="  ")
