BIN := .venv/bin
RSCRIPT := Rscript

.PHONY: demo test test-minimum lint docs examples benchmarks calibration mutants dev

demo:
	@bash scripts/setup.sh
	Rscript --vanilla scripts/examples.R
	$(BIN)/pearsoncorr correct trees.rds

test: dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-minimum: dev
	$(BIN)/python -m venv --clear .venv-minimum
	$(BIN)/python scripts/minimum_versions.py >.venv-minimum/constraints.txt
	.venv-minimum/bin/pip install --quiet --constraint .venv-minimum/constraints.txt --editable '.[dev]'
	.venv-minimum/bin/pytest -q -n 2 --dist loadfile --ignore tests/manual

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --exclude '*.md' .
	$(BIN)/mypy
	Rscript --vanilla scripts/lint.R
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

docs: dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site
	cp site/README.html site/index.html

examples: dev
	$(BIN)/python scripts/pages.py README.md docs/*/*.md
	$(BIN)/python scripts/gallery.py

benchmarks: dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/batch.py
	$(BIN)/python benchmarks/prediction.py
	$(BIN)/python benchmarks/cluster_speed.py
	$(BIN)/python benchmarks/interfaces.py
	$(BIN)/python benchmarks/dharma.py time

calibration: dev
	$(BIN)/python benchmarks/study.py
	$(BIN)/python benchmarks/moments.py
	$(BIN)/python benchmarks/resummation.py
	$(BIN)/python benchmarks/studentized.py
	$(BIN)/python benchmarks/coverage.py
	$(BIN)/python benchmarks/held_out.py
	$(BIN)/python benchmarks/ratio_intervals.py
	$(BIN)/python benchmarks/cluster_coverage.py
	$(BIN)/python benchmarks/calibration.py size skewed zeros power count-size switch count-switch
	$(BIN)/python benchmarks/calibration.py false-terms tariffs --data-sets 200 --replicates 99
	$(BIN)/python benchmarks/calibration.py clusters binary --replicates 99
	$(BIN)/python benchmarks/calibration.py count-power --data-sets 400 --replicates 399
	$(BIN)/python benchmarks/calibration.py shapes separation --data-sets 300
	$(BIN)/python benchmarks/cures.py
	$(BIN)/python benchmarks/textbook.py
	$(BIN)/python benchmarks/dharma.py size power --rscript $(RSCRIPT)

mutants: dev
	$(BIN)/python -m pip install --quiet --editable '.[mutants]'
	$(BIN)/python scripts/mutants.py

dev:
	@bash scripts/setup.sh dev
