"""Print each dependency pinned to its declared minimum version, for pip's --constraint."""

import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def main() -> None:
    configuration = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))
    required = configuration["tool"]["hatch"]["metadata"]["hooks"]["custom"]["dependencies"]
    optional = configuration["project"]["optional-dependencies"]["dask"]
    for requirement in required + optional:
        print(requirement.replace(">=", "=="))


if __name__ == "__main__":
    main()
