RUN := scripts/with-env
PYTHON := python3

.PHONY: demo test test-long test-released test-oldest cross-check lint docs demos bench bench-accuracy bench-adapt bench-release bench-ranks bench-fit bench-long bench-rivals meshes curves

demo: ## Coarsening in a perforated plate, by finite elements
	$(RUN) tfch run demos/plate.toml -o runs/demo --force

test: ## Plain pytest runs them all too, but starts MPI anew for each parallel test
	$(RUN) python -m compileall -q tfch_fem # a hundred processes import it, and may not cache it
	$(RUN) pytest -q -n 2 --dist worksteal -m 'not (long or parallel[2] or parallel[3])'
	$(MAKE) -j 2 -O test-on-2-ranks test-on-3-ranks

test-on-%-ranks:
	$(RUN) mpiexec --timeout 900 -n $* --mca mpi_yield_when_idle 1 --bind-to none \
	    python -m pytest -q -x -p no:cacheprovider -m "parallel[$*] and not long"

test-long: ## The slow demos and repeats that `make test` leaves out
	$(RUN) pytest -q -n 2 -m long

test-released: ## The latest release's tests, demos and examples, on today's code
	$(RUN) python -m checks.released

test-oldest: ## The tests that need no Firedrake, at the lowest declared versions
	$(PYTHON) -m checks.oldest

cross-check: ## 500 random cases that check each other, or others: make cross-check SEEDS=500..599
	$(RUN) python -m checks.cross $(SEEDS)

lint:
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports

docs: ## The manual as a site, in build/site. A broken link fails it
	$(RUN) mkdocs build --strict

demos: ## Every demo at full size: about an hour
	for study in flower coarsening means varying_mean thin_film; do \
	    $(RUN) python demos/paper.py $$study || exit; done
	$(RUN) python demos/paper.py flower --method fem
	$(RUN) python demos/pfhub.py 1a 1b 1c 1d 2b
	for case in pfhub_4a pfhub_4c pfhub_4e pfhub_6a pfhub_6b; do $(RUN) tfch run demos/$$case.toml --force || exit; done
	$(RUN) tfch sweep demos/rafting.toml --vary fields.c.alpha=0.85,1 --force
	$(RUN) tfch sweep demos/diblock.toml --vary fields.u.alpha=0.6,1 --force
	$(RUN) tfch sweep demos/epitaxy.toml --vary fields.h.alpha=0.7,1 --force
	$(RUN) tfch sweep demos/crystal.toml --vary fields.u.alpha=0.8,1 --force
	$(RUN) tfch sweep demos/pfhub_8a.toml --vary parameters.ratio=0.99,1,1.01 --force
	$(RUN) python demos/avrami.py 8b 10 domain.cells=256 time.tolerance=0.03
	$(RUN) python demos/avrami.py 8c 10 domain.cells=512 time.tolerance=0.03
	$(RUN) tfch converge demos/pfhub_7a.toml --in space --force
	$(RUN) tfch converge demos/pfhub_7a.toml --set space.degree=3 --set time.scheme=l1plus --set time.dt=1.6 --force
	for script in decay tempered drop subdiffusion allen_cahn recover; do $(RUN) python demos/$$script.py || exit; done
	for case in sphere particle shear thread three_phases quench electrode composite; do $(RUN) tfch run demos/$$case.toml --force || exit; done
	$(RUN) tfch sweep demos/thermal.toml --vary model.alpha=0.8,1 --force
	$(RUN) tfch sweep demos/dendrite.toml --vary parameters.order=0.85,1 --force
	for case in pfhub_3a thinner_film ripening thread_3d; do $(RUN) tfch run demos/$$case.toml --force || exit; done
	$(RUN) mpiexec -n 2 tfch run demos/bracket.toml --force

bench: ## Speed and scale: about 30 minutes, on an idle machine with 10 GB free
	for script in speed shares fields mobilities step_costs scaling size iterations resolution gradient columns; \
	    do $(RUN) python benchmarks/$$script.py || exit; done

bench-accuracy: ## Seconds against error, for both schemes: about 5 minutes
	$(RUN) python benchmarks/seconds_to_error.py
	$(RUN) python benchmarks/two_schemes.py

bench-adapt: ## A mesh that adapts against a uniform one: about 20 minutes
	$(RUN) python -m compileall -q tfch_fem # as an installed package is
	$(RUN) python benchmarks/adapting.py

bench-release: ## The time of the same runs, against the latest release: about 15 minutes
	$(RUN) python benchmarks/against_release.py
	$(RUN) python benchmarks/sooner.py

bench-ranks: ## A plate and a solid on 16 and 64 ranks, with 20 GB free: about 12 minutes
	$(RUN) python benchmarks/many_ranks.py
	$(RUN) python benchmarks/messages.py

bench-fit: ## The error bars of `tfch alpha` and `tfch fit` on 200 independent runs: about 20 CPU minutes
	$(RUN) python benchmarks/error_bars.py alpha
	$(RUN) python benchmarks/error_bars.py fit

bench-long: ## 20,000 steps, and the work-precision plot
	$(RUN) python benchmarks/long_run.py
	$(RUN) python benchmarks/work_precision.py

bench-rivals: build/fipy ## Needs Debian 12's python3-dolfinx
	$(RUN) python benchmarks/pfhub_race.py --fipy build/fipy/bin/python --dolfinx /usr/bin/python3
	$(RUN) python benchmarks/precipitates_race.py --dolfinx /usr/bin/python3

bench-physics: ## PFHub with more physics, beside DOLFINx 0.11: make bench-physics DOLFINX=its/python
	$(RUN) python benchmarks/physics_race.py --dolfinx '$(DOLFINX)'

build/fipy:
	python3 -m venv $@ && $@/bin/pip install fipy || { rm -rf $@; exit 1; }

curves: ## Remake the curves that `tfch alpha` comes with: about an hour
	rm -f tfch_fem/studies/alpha/packaged/*.json
	$(RUN) python scripts/make-curves.py

meshes: ## Remake the demos' meshes from their sources
	for source in meshes/*.geo; do $(RUN) gmsh -3 -v 2 $$source || exit; done
