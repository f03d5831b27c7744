"""Makes the package's own curves, where they are missing. `make curves` deletes them first."""

from tfch_fem.parallel import default_ranks
from tfch_fem.studies.alpha.library import PACKAGED, USUAL, make_runs
from tfch_fem.studies.progress import Reporter

ranks = default_ranks()
for mixture in USUAL:
    make_runs(mixture, PACKAGED, None, Reporter(ranks), ranks)
