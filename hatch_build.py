"""Build hook: depend on versions of rpy2 that the installed R can load, and keep a working one."""

import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface


class Rpy2ForThisMachine(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        metadata["dependencies"] = [*self.config["dependencies"], *self._select_rpy2_requirements()]
        metadata["keywords"] = []  # See `dynamic` in pyproject.toml.

    def _select_rpy2_requirements(self) -> list[str]:
        # Run by path: the package cannot be imported before its dependencies are installed.
        probe = runpy.run_path(str(Path(self.root, "pearsoncorr", "rbridge", "installation.py")))
        if (r := probe["find_r"]()) is None:
            return []
        return list(r.list_rpy2_requirements(_read_rpy2_versions(probe["RPY2_DISTRIBUTIONS"])))


def _read_rpy2_versions(names: tuple[str, ...]) -> dict[str, str]:
    """The target's versions. pip hides its packages through variables, which -E ignores."""
    code = "import importlib.metadata as m, sys; print(m.version(sys.argv[1]))"
    lines = {name: [sys.executable, "-E", "-c", code, name] for name in names}
    runs = {name: subprocess.run(line, capture_output=True) for name, line in lines.items()}
    return {name: run.stdout.decode().strip() for name, run in runs.items() if not run.returncode}
