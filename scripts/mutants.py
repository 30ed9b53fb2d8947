"""Plant one-token bugs in the code that computes numbers, and count those that the tests catch.

Cosmic Ray makes the mutants. Its own runner would give each the whole suite, so here each gets the
tests that reach its line, up to a time limit. Every mutant runs in a copy of the project, and in a
new process with its own R. A survivor may change no result: read the list that is printed.
"""

import argparse
import json
import multiprocessing
import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import coverage
import pytest
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ["core", "residuals", "prediction", "diagnostics"]
TEXT_AND_PLOTS = ["messages.py", "report.py", "plots.py", "page.py", "r_*.py"]
# Their work is done in other processes, where it cannot be traced to a line.
UNTRACED_TESTS = ["batch", "cli", "manual", "rbridge", "test_packaging.py", "test_benchmarks.py"]

# Slips that a person might make. Most of Cosmic Ray's others, such as << for +, fail at once.
ARITHMETIC = "Add_Sub Sub_Add Mul_Div Div_Mul Pow_Mul BitAnd_BitOr BitOr_BitAnd"
COMPARISONS = "Eq_NotEq NotEq_Eq Lt_GtE LtE_Gt Gt_LtE GtE_Lt"
OPERATORS = [
    *(f"ReplaceBinaryOperator_{name}" for name in ARITHMETIC.split()),
    *(f"ReplaceComparisonOperator_{name}" for name in COMPARISONS.split()),
    *(f"ReplaceUnaryOperator_Delete_{name}" for name in ("USub", "Invert", "Not")),
    *("ReplaceAndWithOr", "ReplaceOrWithAnd", "NumberReplacer"),
]
LIBRARIES = ["pandas", "scipy.stats", "matplotlib.pyplot", "statsmodels.api", "hypothesis"]


class Mutant(NamedTuple):
    path: Path
    line: int
    operator: str
    occurrence: int

    def mutate_source(self):
        operator = get_operator(f"core/{self.operator}")()
        return mutate_code(read_source(ROOT / self.path), operator, self.occurrence)


def read_source(path):
    return path.read_text(encoding="utf-8")


def is_annotation(node):
    if node.parent is None:
        return False
    return (
        node.get_previous_sibling() == "->" or node.type == "tfpdef" or is_annotation(node.parent)
    )


def iter_mutants():
    for path in sorted(p for name in PACKAGES for p in (ROOT / "pearsoncorr" / name).rglob("*.py")):
        if any(map(path.match, TEXT_AND_PLOTS)):
            continue
        leaves = list(ast_nodes(get_ast(read_source(path))))
        for name in OPERATORS:
            operator = get_operator(f"core/{name}")()
            nodes = [node for node in leaves for _ in operator.mutation_positions(node)]
            # Each token gets one mutant. A number would get two, and they would be half of all.
            for occurrence, node in list(enumerate(nodes))[:: 2 if name == "NumberReplacer" else 1]:
                if not is_annotation(node):
                    yield Mutant(path.relative_to(ROOT), node.start_pos[0], name, occurrence)


def trace_tests(directory, jobs):
    """Record the lines that each test reaches, and its time."""
    line = [sys.executable, "-m", "pytest", "-q", f"-n={jobs}", "--dist=loadfile"]
    line += ["--cov=pearsoncorr", "--cov-context=test", "--cov-report="]
    line += [f"--report-log={directory / 'times.jsonl'}"]
    line += [f"--ignore=tests/{name}" for name in UNTRACED_TESTS]
    environment = os.environ | {"COVERAGE_FILE": str(directory / "coverage")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # The copies then need no compiling.
    subprocess.run(line, cwd=ROOT, env=environment, check=True)


def read_test_durations(directory):
    seconds = Counter()
    for report in map(json.loads, read_source(directory / "times.jsonl").splitlines()):
        if report["$report_type"] == "TestReport":
            seconds[report["nodeid"]] += report["duration"]
    return seconds


def select_tests(mutant, traces, seconds, time_limit):
    """The tests that reach the line, and then those that reach its file, as constants need.

    The quickest come first, but one case of each test function comes before a second of any.
    """
    contexts = traces.contexts_by_lineno(str(ROOT / mutant.path))
    on_line = {context.rpartition("|")[0] for context in contexts.get(mutant.line, ())} - {""}
    in_file = {context.rpartition("|")[0] for line in contexts.values() for context in line} - {""}
    priority, cases = {}, Counter()
    for test in sorted(in_file, key=lambda test: (seconds[test], test)):
        group = test not in on_line, test.partition("[")[0]
        cases[group] += 1
        priority[test] = test not in on_line, cases[group] * seconds[test]
    selected, total = [], 0
    for test in sorted(priority, key=priority.get):
        if (total := total + seconds[test]) > time_limit:
            break
        selected.append(test)
    return selected


class Selection:
    """A pytest plugin that runs the named tests, and notes the one that fails."""

    def __init__(self, tests, record):
        self.tests, self.record = set(tests), record

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if item.nodeid in self.tests]

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.record.write_text(report.nodeid, encoding="utf-8")


def run_tests(copy, tests, time_limit):
    """Exit with the status of the first file that fails."""
    os.chdir(copy)
    os.environ["PYTHONPATH"] = str(copy)
    sys.path.insert(0, str(copy))
    resource.setrlimit(
        resource.RLIMIT_CPU, (time_limit, time_limit)
    )  # A mutant may never converge.
    with Path(os.devnull).open("w") as devnull:
        os.dup2(devnull.fileno(), 1)
        os.dup2(devnull.fileno(), 2)
    by_file = defaultdict(list)
    for test in tests:
        by_file[test.partition("::")[0]].append(test)
    for file, names in by_file.items():
        # That plugin collects garbage at the end of every run, which takes longer than most tests.
        options = [
            file,
            "-x",
            "--tb=no",
            "-pno:unraisableexception",
            f"--basetemp={copy}/temporary",
        ]
        if status := pytest.main(options, [Selection(names, copy / "failed")]):
            sys.exit(status)


def find_first_failure(tests, time_limit, changes):
    """The first test that fails in a copy with these files changed; None if all pass."""
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory) / "project"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".[a-z]*_cache", ".venv", ".git"))
        for path, source in changes.items():
            (copy / path).write_text(source, encoding="utf-8")
        process = multiprocessing.Process(target=run_tests, args=(copy, tests, time_limit))
        process.start()
        process.join()
        if not process.exitcode:
            return None
        return read_source(copy / "failed") if (copy / "failed").exists() else "no result"


def run_mutant(mutant, tests, time_limit):
    source = mutant.mutate_source()
    failure = find_first_failure(tests, time_limit + 20, {mutant.path: source})
    if failure is None:
        before, after = (
            text.splitlines()[mutant.line - 1] for text in (read_source(ROOT / mutant.path), source)
        )
        print(f"{mutant.path}:{mutant.line}\n  - {before.strip()}\n  + {after.strip()}", flush=True)
    return failure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="of mutants")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--seconds", type=int, default=30, help="of tests, for each mutant")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--traces", type=Path, help="a directory to cache them in, for this code only"
    )
    options = parser.parse_args()

    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    multiprocessing.set_start_method("forkserver")
    multiprocessing.set_forkserver_preload(["__main__", *LIBRARIES])
    directory = (options.traces or Path(tempfile.mkdtemp())).resolve()
    if not (directory / "coverage").exists():
        trace_tests(directory, options.jobs)
    traces, seconds = coverage.CoverageData(directory / "coverage"), read_test_durations(directory)
    traces.read()

    population = list(iter_mutants())
    sample = random.Random(options.seed).sample(population, options.count)
    print(f"Survivors among {len(sample)} of {len(population):,} mutants, seed {options.seed}:")
    tests = [select_tests(mutant, traces, seconds, options.seconds) for mutant in sample]
    with ThreadPoolExecutor(options.jobs) as pool:
        failures = list(
            filter(None, pool.map(partial(run_mutant, limit=options.seconds), sample, tests))
        )
    killers = sorted(set(failures) - {"no result"})
    if broken := find_first_failure(killers, resource.RLIM_INFINITY, {}):
        sys.exit(f"The count is void, since {broken} fails with no mutant.")
    crashes = failures.count("no result")
    print(f"Caught {len(failures)} of {len(sample)}, {crashes} of them by a crash or a hang.")


if __name__ == "__main__":
    main()
