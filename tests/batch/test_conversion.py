import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import pearsoncorr as pc

CONVERT = "convert", "in", "--out", "out", "--jobs", "2"
SUMMARY_TABLE_COUNT = 2

posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs process groups or limits.")


@pytest.fixture
def input_directory(r, tmp_path):
    (tmp_path / "in" / "a").mkdir(parents=True)
    r(f'saveRDS(glm(Volume ~ Girth, Gamma("log"), trees), "{tmp_path}/in/a/fit.rds")')
    return tmp_path / "in"


def add_copies(input_directory, count):
    for k in range(count):
        shutil.copy(input_directory / "a" / "fit.rds", input_directory / f"m{k}.rds")


@pytest.fixture(autouse=True)
def _run_hooks_on_load(r, tmp_path, monkeypatch):
    """Make a worker's R source PATH.hook, if it exists, before it loads PATH."""
    (profile := tmp_path / "Rprofile").write_text("""local({
      original <- load
      unlockBinding("load", baseenv())
      assign("load", envir = baseenv(), function(file, ...) {
        if (is.character(file) && file.exists(hook <- paste0(file, ".hook"))) source(hook)
        original(file, ...)
      })
    })
    """)
    monkeypatch.setenv("R_PROFILE", str(profile))


def add_fault(r, path, code):
    """Save a model whose loading runs `code`, such as a real crash or hang in the worker."""
    r(f'fit <- glm(Volume ~ Girth, Gamma("log"), trees); save(fit, file = "{path}")')
    path.with_name(f"{path.name}.hook").write_text(code)


def add_blocking_model(r, input_directory):
    """Add a last model that blocks its worker until the returned file exists, or for 90 s."""
    release = input_directory.parent / "release"
    wait = f'replicate(9000, if (!file.exists("{release}")) Sys.sleep(0.01))'
    add_fault(r, input_directory / "z.rda", wait)
    return release


def start_cluster(workers, **options):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, **loopback, **options)


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("Timed out waiting for the condition.")


def wait_for_outputs(out):
    journal = out / ".pearsoncorr" / "journal.jsonl"
    wait_until(lambda: journal.exists() and journal.read_text().count("\n") > 10)


def test_outputs_mirror_the_tree_and_never_collide(r, input_directory, tmp_path):
    r(f"""fit <- lm(mpg ~ wt, mtcars); save(fit, file = "{input_directory}/a/fit.xdr")
    saveRDS(list(`../../up` = fit, A = fit, a = fit), "{input_directory}/manifest.rds")""")
    out = tmp_path / "out"
    manifest = pc.convert(input_directory, out, jobs=2, validate=True, diagnose=True, replicates=99)
    assert list(manifest.status) == ["ok"] * 5
    assert (manifest.validation_error < 1e-8).all()
    assert manifest.pvalue.between(0.01, 1).all()
    names = {name.casefold() for outputs in manifest.outputs for name in outputs.split("; ")}
    assert len(names) == len([*out.rglob("*.npz"), *out.rglob("*.csv")]) - SUMMARY_TABLE_COUNT == 10
    expected = pc.correct(input_directory / "a" / "fit.rds").table
    assert pc.correct(out / "a" / "fit.npz").table.equals(expected)
    assert list(pd.read_csv(out / "a" / "fit.csv").corrected) == pytest.approx(expected.corrected)


def test_each_fault_costs_its_own_item_only(r, input_directory, tmp_path, command):
    (input_directory / "corrupt.rds").write_bytes(
        (input_directory / "a" / "fit.rds").read_bytes()[:200]
    )
    r(f'saveRDS(MASS::rlm(carb ~ wt, mtcars), "{input_directory}/country.rds")')
    add_fault(r, input_directory / "crash.rda", "tools::pskill(Sys.getpid(), 9)")
    add_fault(r, input_directory / "hang.rda", "Sys.sleep(600)")
    add_copies(input_directory, 3)
    assert command(*CONVERT, "--timeout", "8").returncode == 1
    manifest = pd.read_csv(tmp_path / "out" / "manifest.csv")
    assert (manifest.status == "ok").sum() == 4
    causes = ["damaged", "robust", "worker died", "timeout"]
    assert all(
        cause in reason for cause, reason in zip(causes, manifest.reason.dropna(), strict=True)
    )


def test_a_crash_spares_the_files_that_were_sent_with_it(r, input_directory, tmp_path):
    add_copies(input_directory, 60)
    add_fault(r, input_directory / "m1crash.rda", "tools::pskill(Sys.getpid(), 9)")
    manifest = pc.convert(input_directory, tmp_path / "out", jobs=2)
    assert list(manifest.source[manifest.status != "ok"]) == [str(input_directory / "m1crash.rda")]
    assert len(manifest) == 62


def test_only_what_changed_is_redone(r, input_directory, tmp_path):
    def count_reused(**options):
        return pc.convert(
            input_directory / "**" / "*.rds", tmp_path / "out", jobs=1, **options
        ).attrs["reused"]

    add_copies(input_directory, 2)
    assert (count_reused(), count_reused()) == (0, 3)
    r(f'saveRDS(lm(mpg ~ wt, mtcars), "{input_directory}/m0.rds")')
    (tmp_path / "out" / "m1.csv").unlink()
    assert (count_reused(), count_reused(force=True), count_reused(table="parquet")) == (1, 0, 0)
    assert len(pd.read_parquet(tmp_path / "out" / "m0.parquet")) == 32


def test_old_outputs_are_called_stale_until_their_model_converts_again(
    r, input_directory, tmp_path
):
    def convert(models):
        r(f'fit <- lm(mpg ~ wt, mtcars); saveRDS({models}, "{input_directory}/two.rds")')
        return pc.convert(input_directory / "two.rds", tmp_path / "out", jobs=1)

    convert("list(a = fit, b = fit, c = fit)")
    assert convert("list(a = fit, b = fit)").warnings[0].endswith("stale: two@c.npz, two@c.csv.")
    assert "stale: two@a.npz, two@a.csv, two@b.npz, two@b.csv, two@c" in convert("NULL").reason[0]
    assert set(convert("list(a = fit, b = fit, c = fit)").warnings) == {""}


@pytest.mark.skipif(sys.platform != "linux", reason="It counts threads in /proc.")
@pytest.mark.parametrize("on_cluster", [False, True])
def test_no_setting_gives_a_worker_more_blas_threads(r, tmp_path, monkeypatch, on_cluster):
    def count_threads(count):
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", count)
        (tmp_path / "Renviron").write_text(f"OPENBLAS_NUM_THREADS={count}\n")
        # Without `env`, Dask would set one thread itself.
        pool = (
            start_cluster(1, env={"OPENBLAS_NUM_THREADS": count}) if on_cluster else nullcontext()
        )
        with pool as scheduler:
            manifest = pc.convert(tmp_path / "probe.rda", tmp_path / "out", scheduler=scheduler)
        return re.search(r"\d+ threads", manifest.reason[0])[0]

    add_fault(r, tmp_path / "probe.rda", 'stop(length(dir("/proc/self/task")), " threads")')
    monkeypatch.setenv("R_ENVIRON_USER", str(tmp_path / "Renviron"))
    assert count_threads("2") == count_threads("1")


def test_a_busy_worker_ends_when_its_parent_is_killed(r, tmp_path):
    started = tmp_path / "started"
    add_fault(r, tmp_path / "hang.rda", f'{{dir.create("{started}"); Sys.sleep(600)}}')
    line = sys.executable, "-m", "pearsoncorr", "convert", "hang.rda", "--out", "out"
    with subprocess.Popen(line, cwd=tmp_path) as run:
        wait_until(started.exists)
        children = psutil.Process(run.pid).children(recursive=True)
        run.kill()

    def is_running(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() != psutil.STATUS_ZOMBIE

    assert children
    wait_until(lambda: not any(map(is_running, children)))


def test_a_script_that_has_started_r_needs_no_main_guard(input_directory, tmp_path):
    script = "import rpy2.robjects, pearsoncorr as pc; print(*pc.convert('in', 'out').status)"
    (tmp_path / "script.py").write_text(script)
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path) == b"ok\n"


@posix_only
@pytest.mark.parametrize("sent", ["SIGINT", "SIGKILL"])
def test_an_interrupted_run_is_finished_by_the_same_command(
    r, input_directory, tmp_path, command, sent
):
    add_copies(input_directory, 120)
    release = add_blocking_model(r, input_directory)
    line = [sys.executable, "-m", "pearsoncorr", *CONVERT]
    with subprocess.Popen(
        line,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        wait_for_outputs(tmp_path / "out")
        os.killpg(run.pid, signal.Signals[sent])
        assert ("To resume, run the same command" in run.stderr.read()) == (sent == "SIGINT")
    assert run.returncode != 0
    release.touch()
    done = command(*CONVERT)
    counts = re.match(r"(\d+) converted, 0 failed, (\d+) already done", done.stderr)
    assert sum(map(int, counts.groups())) == 122
    assert not list((tmp_path / "out").rglob(".partial-*"))


@posix_only
def test_a_run_that_could_not_write_is_finished_later(r, input_directory, tmp_path, command):
    import resource

    r(f'x <- 1:9000; saveRDS(lm(sin(x) ~ x), "{input_directory}/big.rds")')
    full = command(
        *CONVERT, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99_000,) * 2)
    )
    assert (full.returncode, "Cannot write" in full.stderr) == (1, True)
    assert not (tmp_path / "out" / "big.npz").exists()
    assert command(*CONVERT).returncode == 0


def test_two_runs_into_one_directory_run_in_sequence(input_directory, tmp_path, command):
    add_copies(input_directory, 30)
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: command(*CONVERT), range(2)))
    assert [run.returncode for run in runs] == [0, 0]
    summaries = sorted(run.stderr.splitlines()[-1].partition(";")[0] for run in runs)
    assert summaries == ["0 converted, 0 failed, 31 already done", "31 converted, 0 failed"]
    assert len(pd.read_csv(tmp_path / "out" / "manifest.csv")) == 31


def test_a_cluster_finishes_when_one_of_its_two_workers_is_killed(
    r, input_directory, tmp_path, command
):
    add_copies(input_directory, 120)
    out, release = tmp_path / "out", add_blocking_model(r, input_directory)
    with (
        start_cluster(2) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        victim = psutil.Process(next(iter(client.run(os.getpid).values())))
        run = pool.submit(command, *CONVERT, "--scheduler", cluster.scheduler_address, timeout=300)
        wait_for_outputs(out)
        victim.kill()
        assert not run.done()
        release.touch()
        done = run.result()
        # Dask logs a line first if the worker died with a result that was not yet fetched.
        assert done.stderr.splitlines()[-1].startswith("122 converted, 0 failed"), done.stderr
        assert done.returncode == 0
        tables = [path.with_suffix(".csv").read_text() for path in out.rglob("*.npz")]
        assert tables == [tables[0]] * 122
        add_fault(r, input_directory / "m10crash.rda", "tools::pskill(Sys.getpid(), 9)")
        second_run = pc.convert(input_directory / "m1*", tmp_path / "other", scheduler=client)
        assert second_run.status.value_counts().to_dict() == {"ok": 31, "failed": 1}


def test_a_clusters_worker_stays_a_daemon(input_directory, tmp_path):
    with start_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        assert list(pc.convert(input_directory, tmp_path / "out", scheduler=client).status) == [
            "ok"
        ]
        flags = client.run(lambda: multiprocessing.current_process().daemon)
    assert list(flags.values()) == [True]


def test_a_cluster_replaces_a_process_that_died_while_idle(input_directory, tmp_path):
    with start_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        pc.convert(input_directory, tmp_path / "first", scheduler=client)
        (pid,) = client.run(os.getpid).values()
        children = psutil.Process(pid).children()
        (idle,) = [child for child in children if "popen_loky" in " ".join(child.cmdline())]
        idle.kill()
        manifest = pc.convert(input_directory, tmp_path / "second", scheduler=client)
    assert list(manifest.status) == ["ok"]


def test_a_dashboards_address_is_one_error(input_directory, command):
    with start_cluster(0) as cluster:
        done = command(*CONVERT, "--scheduler", cluster.dashboard_link)
    assert (done.returncode, "such as tcp://" in done.stderr) == (2, True)


def test_a_cluster_drops_the_work_of_an_interrupted_run(r, input_directory, tmp_path):
    started = tmp_path / "started"
    add_fault(r, tmp_path / "hang.rda", f'{{dir.create("{started}"); Sys.sleep(600)}}')
    with start_cluster(1) as cluster:
        line = "convert", "hang.rda", "--out", "out", "--scheduler", cluster.scheduler_address
        with subprocess.Popen([sys.executable, "-m", "pearsoncorr", *line], cwd=tmp_path) as run:
            wait_until(started.exists)
            run.kill()
        # The cluster has one thread, so this waits for the other run's task to end.
        manifest = pc.convert(
            input_directory, tmp_path / "out", scheduler=cluster, timeout=float("inf")
        )
    assert list(manifest.outputs) == ["a/fit.npz; a/fit.csv"]
