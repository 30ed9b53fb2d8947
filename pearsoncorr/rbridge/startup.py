"""Starting R inside this process, and loading the scripts in r_scripts/."""

import atexit
import logging
import os
import shutil
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from pearsoncorr.rbridge import installation
from pearsoncorr.rbridge.repair import (
    make_missing_r_error,
    make_missing_stats_error,
    make_rpy2_error,
)

_startup_lock = threading.Lock()
_rinterface: Any = None


def configure_minimal_startup() -> None:
    """Make R start without its profile or default packages, in a process with no user code.

    That is quicker, and keeps whatever an .Rprofile prints out of piped output. rpy2 needs utils.
    """
    os.environ.update(R_DEFAULT_PACKAGES="utils", R_PROFILE_USER=os.devnull, R_ENABLE_JIT="0")


def get_rinterface() -> Any:
    """Start R if needed, and return rpy2's low-level module. `robjects` is never imported."""
    global _rinterface
    if _rinterface is None:
        with _startup_lock:
            _rinterface = _rinterface or _initialize_r()
    return _rinterface


def _initialize_r() -> Any:
    module: Any = sys.modules.get("rpy2.rinterface")
    if not (module and module.embedded.isinitialized()):
        module = _start_r()
    with module.openrlib.rlock, _preserve_process_state():
        try:
            module.baseenv["loadNamespace"]("stats")
        except module.embedded.RRuntimeError as error:
            libraries = getattr(module.openrlib, "LD_LIBRARY_PATH", "")
            raise make_missing_stats_error(
                error, libraries or module.baseenv["R.home"]("bin")[0]
            ) from None
    return module


def _start_r() -> Any:
    if installation.find_r_executable() is None:
        raise make_missing_r_error()
    try:
        with _preserve_process_state():
            from rpy2 import rinterface

            with _skip_saved_workspace(rinterface.embedded):
                rinterface.initr()
    except Exception as error:  # A mismatch surfaces as any of several types, some from cffi.
        raise make_rpy2_error(error) from None
    atexit.register(shutil.rmtree, rinterface.baseenv["tempdir"]()[0], ignore_errors=True)
    return rinterface


@contextmanager
def _skip_saved_workspace(embedded: Any) -> Iterator[None]:
    """Keep R from loading .RData. On Windows it ignores the option, and must start elsewhere."""
    with ExitStack() as stack:
        if not installation.IS_WINDOWS:
            embedded.set_initoptions((*embedded.get_initoptions(), "--no-restore"))
        elif Path(".RData").exists():
            stack.enter_context(chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        yield


@contextmanager
def _preserve_process_state() -> Iterator[None]:
    """Restore the SIGINT handler and the library path, and silence rpy2's startup logging."""
    library_path = os.environ.get("LD_LIBRARY_PATH")
    handler = signal.getsignal(signal.SIGINT)
    logger = logging.getLogger("rpy2")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
        # R's library path would make a child Python load the system's libpython, not its own.
        os.environ.pop("LD_LIBRARY_PATH", None)
        if library_path is not None:
            os.environ["LD_LIBRARY_PATH"] = library_path
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


_SCRIPT_DEPENDENCIES = {
    "studentized": ["reference"],
    "extract": ["bindings", "terms", "masking", "binomial"],
    "fit": ["binomial", "families"],
    "files": ["bindings", "terms", "masking", "binomial", "extract", "wrappers"],
    "latent": ["bindings", "terms", "binomial", "extract"],
    "predict": ["binomial", "terms", "extract"],
    "converted": ["binomial", "terms", "extract", "frames"],
}


def get_script_path(name: str) -> Path:
    """Return a script's path inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "r_scripts"
    return (installed if installed.is_dir() else package.parent / "r_scripts") / f"{name}.R"


@cache
def get_r_function(script: str, name: str) -> Any:
    """Return a function defined in a script. The caller must hold R's lock."""
    return _load_script(script)[name]


@cache
def _load_script(script: str) -> Any:
    """Load a script into an environment that inherits from base R, not from the workspace."""
    ri = get_rinterface()
    parent = ri.baseenv if script == "session" else _load_script("session")
    environment = ri.baseenv["new.env"](parent=parent)
    for name in [*_SCRIPT_DEPENDENCIES.get(script, []), script]:
        ri.baseenv["eval"](ri.parse(get_script_path(name).read_text(encoding="utf-8")), environment)
    return environment
