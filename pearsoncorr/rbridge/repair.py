"""Diagnosing a broken R or rpy2 installation, and reinstalling rpy2."""

import csv
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from pearsoncorr.errors import SetupError, format_memory_error, is_out_of_memory
from pearsoncorr.rbridge import installation
from pearsoncorr.rbridge.installation import RInstallation, find_r, parse_version


def make_missing_r_error() -> SetupError:
    if home := os.environ.get("R_HOME"):
        is_windows = installation.IS_WINDOWS
        hint = "Remove that environment variable." if is_windows else "Run: unset R_HOME"
        return SetupError(f"R_HOME is {home}, where there is no working R. {hint}")
    if executable := installation.find_r_executable():
        return SetupError(f"{executable} does not start. Run it to see why, or reinstall R.")
    return SetupError(
        f"R was not found. Install it with: {installation.get_r_install_command()}\n"
        "Then `pearsoncorr doctor` says whether anything else is needed."
    )


def make_missing_stats_error(error: Exception, library_path: str) -> SetupError:
    """Return the error for a stats package that fails to load, as without R's library path."""
    if is_out_of_memory(error):
        return SetupError(format_memory_error(error))
    if installation.IS_WINDOWS:
        hint = f"put {library_path} first on PATH"
    else:
        hint = f"run: export LD_LIBRARY_PATH={shlex.quote(library_path)}"
    return SetupError(
        f"R started, but its stats package does not load ({' '.join(str(error).split())}). If it "
        f"does not load in R itself either, reinstall R. If it does, then before starting Python "
        f"{hint}"
    )


def make_rpy2_error(error: Exception | None = None) -> SetupError:
    if is_out_of_memory(error):
        return SetupError(format_memory_error(error))
    if (r := find_r()) is None:
        return make_missing_r_error()
    return SetupError(
        f"{_describe_rpy2_failure(r, error)} The command below removes any rpy2, then runs "
        f'pip install --no-cache-dir "{r.rpy2_requirement}". Run:\n{_format_repair_command()}'
    )


def _describe_rpy2_failure(r: RInstallation, error: Exception | None) -> str:
    if problem := describe_broken_rpy2():
        return problem
    versions = {
        name: distribution.version for name, distribution in _find_rpy2_distributions().items()
    }
    if isinstance(error, ModuleNotFoundError) and error.name == "rpy2":
        return f"rpy2, the bridge to {r}, is not installed."
    low_level = versions.get("rpy2-rinterface", "")
    if not r.can_load(low_level):
        return f"rpy2-rinterface {low_level} needs R 4.5 or later, and this is {r}."
    return f"The installed rpy2 could not start {r} ({error})."


def describe_broken_rpy2() -> str | None:
    """Describe the damage from an upgrade or downgrade between rpy2 3.5 and 3.6, if any."""
    installed = _find_rpy2_distributions()
    if "rpy2" in installed and parse_version(installed["rpy2"].version) < (3, 6):
        names = [f"{name} {distribution.version}" for name, distribution in installed.items()]
        if len(names) > 1:
            return f"{names[0]} and {names[1]} are both installed, over each other's files."
    for name, distribution in installed.items():
        if _has_missing_files(distribution):
            version = distribution.version
            return f"{name} {version} has lost files, as happens when pip replaces rpy2 3.5."
    return None


def _has_missing_files(distribution: metadata.Distribution) -> bool:
    # Distribution.files passes over missing files, from Python 3.12 on.
    record = csv.reader((distribution.read_text("RECORD") or "").splitlines())
    sources = (row[0] for row in record if row and row[0].endswith(".py"))
    return not all(Path(str(distribution.locate_file(path))).exists() for path in sources)


def _find_rpy2_distributions() -> dict[str, metadata.Distribution]:
    """Return rpy2's distributions, except those shadowed by an rpy2 earlier on sys.path."""
    distributions = {}
    for name in installation.RPY2_DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            distributions[name] = metadata.distribution(name)
    locations = {
        name: str(distribution.locate_file("")) for name, distribution in distributions.items()
    }
    return {
        name: distributions[name]
        for name in distributions
        if locations[name] == locations.get("rpy2", locations[name])
    }


def _format_repair_command() -> str:
    """Return the repair command, by its unqualified name if possible, which suits any shell."""
    script = shutil.which("pearsoncorr")
    is_in_this_environment = script is not None and Path(script).parent == Path(
        sysconfig.get_path("scripts")
    )
    arguments = [
        *([] if is_in_this_environment else [sys.executable, "-m"]),
        "pearsoncorr",
        "doctor",
        "--repair",
    ]
    return subprocess.list2cmdline(arguments) if installation.IS_WINDOWS else shlex.join(arguments)


def repair_rpy2() -> None:
    """Replace an rpy2 that does not work, and leave one that does."""
    if (r := find_r()) is None:
        raise make_missing_r_error()
    # In another process, since Windows cannot remove a library that is loaded.
    import_check = subprocess.run(
        [sys.executable, "-c", "import rpy2.robjects"], capture_output=True
    )
    if import_check.returncode == 0 and not describe_broken_rpy2():
        return
    # A cached build of rpy2 may have been made for another R.
    if importlib.util.find_spec("pip"):
        tool, remove, add = [sys.executable, "-m", "pip"], ["--yes"], ["--no-cache-dir"]
    elif uv := shutil.which("uv"):
        tool, remove = [uv, "pip"], ["--python", sys.executable]
        add = [*remove, "--no-cache"]
    else:
        raise SetupError("This Python has no pip. Add it with: python -m ensurepip")
    steps = (
        [["uninstall", *remove, *_find_rpy2_distributions()]] if _find_rpy2_distributions() else []
    )
    for step in (*steps, ["install", *add, r.rpy2_requirement]):
        if subprocess.run([*tool, *step]).returncode:
            raise SetupError(f"Could not {step[0]} rpy2. Fix the error above, and try again.")
    importlib.invalidate_caches()
