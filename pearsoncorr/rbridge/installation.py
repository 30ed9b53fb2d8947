"""Which R is installed, and which rpy2 it needs.

The build hook runs this file on its own, so it imports the standard library alone.
"""

import importlib
import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

IS_WINDOWS = sys.platform == "win32"
# rpy2 3.6 is three distributions, whose files overlap those of rpy2 3.5.
RPY2_DISTRIBUTIONS = "rpy2", "rpy2-rinterface", "rpy2-robjects"


@dataclass(frozen=True)
class RInstallation:
    version: tuple[int, ...]

    @property
    def supports_newest_rpy2(self) -> bool:
        # Recent rpy2 calls functions that came with R 4.5; R 4.6 drops some that old rpy2 calls.
        return self.version >= (4, 5)

    @property
    def rpy2_requirement(self) -> str:
        return "rpy2>=3.6.7,<4" if self.supports_newest_rpy2 else "rpy2>=3.5.17,<3.6"

    def can_load(self, rinterface_version: str) -> bool:
        """Whether it is new enough for this version of rpy2-rinterface."""
        return self.supports_newest_rpy2 or parse_version(rinterface_version) < (3, 6, 6)

    def list_rpy2_requirements(self, installed: dict[str, str]) -> list[str]:
        """Requirements that a working rpy2 meets, and whose newest match works with this R.

        The first keeps pip from moving between 3.5 and 3.6, which leaves neither working. The
        second matters because a wheel carries its requirements to other environments.
        """
        if "rpy2" not in installed:
            return [self.rpy2_requirement]
        if self.supports_newest_rpy2:
            return ["rpy2>=3.5,<4"]
        is_split = parse_version(installed["rpy2"]) >= (3, 6) and "rpy2-rinterface" in installed
        if is_split and self.can_load(installed["rpy2-rinterface"]):
            return [f"{name}=={version}" for name, version in installed.items()]
        return ["rpy2>=3.5,<3.6"]

    def __str__(self) -> str:
        return "R " + ".".join(map(str, self.version))


def find_r_executable() -> str | None:
    """Return the R that rpy2 would load: from R_HOME, then PATH, then the Windows registry."""
    home = os.environ.get("R_HOME")
    if not home and (on_path := shutil.which("R")):
        return on_path
    home = home or _read_registry_home()
    return shutil.which("R", path=Path(home, "bin")) if home else None


def _read_registry_home() -> str | None:
    """Return the newest R's home in the Windows registry: the user's, else the machine's."""
    if not IS_WINDOWS:
        return None
    winreg = importlib.import_module("winreg")
    for hive in (winreg.HKEY_CURRENT_USER, winreg.HKEY_LOCAL_MACHINE):
        with suppress(OSError), winreg.OpenKey(hive, r"Software\R-core\R") as key:
            names = (winreg.EnumKey(key, k) for k in range(winreg.QueryInfoKey(key)[0]))
            if releases := [name for name in names if re.fullmatch(r"\d+(\.\d+)+", name)]:
                with winreg.OpenKey(key, max(releases, key=parse_version)) as newest:
                    return str(winreg.QueryValueEx(newest, "InstallPath")[0])
    return None


def find_r() -> RInstallation | None:
    """Ask R itself for its version, which `R --version` leaves out for a development build."""
    if (executable := find_r_executable()) is None:
        return None
    command_line, code = (
        [executable, "--vanilla", "--slave"],
        b"cat('version', format(getRversion()))\n",
    )
    with suppress(OSError, subprocess.TimeoutExpired):
        process = subprocess.run(command_line, input=code, capture_output=True, timeout=60)
        if match := re.search(r"version ([\d.]+)$", process.stdout.decode(errors="replace")):
            return RInstallation(parse_version(match[1]))
    return None


def parse_version(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))


def get_r_install_command() -> str:
    """Return the command that installs R on this system."""
    if IS_WINDOWS:
        return "winget install RProject.R"
    commands = {
        "apt-get": "sudo apt-get install --no-install-recommends r-base-core r-recommended",
        "dnf": "sudo dnf install R-core R-core-devel",
        "pacman": "sudo pacman -S r",
        "zypper": "sudo zypper install R-base",
        "brew": "brew install r",
    }
    available_commands = (command for tool, command in commands.items() if shutil.which(tool))
    return next(available_commands, "conda install -c conda-forge r-base")


if __name__ == "__main__":
    print(get_r_install_command())
