"""Collectives and messages in a step of `tfch run`, by Open MPI's and PETSc's own counts.

Two runs differ by 20 steps, so start-up and the checkpoints cancel.
"""

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import heading, row, steps, timed_run


def counts(step_count: int) -> np.ndarray:
    with TemporaryDirectory() as folder:
        os.environ.update(
            OMPI_MCA_pml_monitoring_enable="2",
            OMPI_MCA_pml_monitoring_enable_output="3",
            OMPI_MCA_pml_monitoring_filename=f"{folder}/counts",
            PETSC_OPTIONS=f"-log_view :{folder}/log",
        )
        table = timed_run(steps(step_count), "domain.cells=256", ranks=2).table
        text = Path(folder, "counts.0.prof").read_text()
        log = Path(folder, "log").read_text()  # Open MPI does not count PETSc's persistent sends
    collectives = re.findall(r"(?m)^(?:O2A|A2O|A2A)\t.*\t(\d+) msgs", text)
    messages = float(re.findall(r"MPI Msg Count: +(\S+)", log)[0])
    messages += sum(map(int, re.findall(r"(?m)^E\t.*\t(\d+) msgs", text)))
    return np.array([table["linear_iterations"].sum(), sum(map(int, collectives)), messages])


heading(
    "A step at 256² on 2 ranks", "Krylov iterations", "collectives", "messages to the neighbour"
)
counts(3)  # fills the cache
row(*np.round((counts(30) - counts(10)) / 20))
