"""Finding the source files of a run, and naming their outputs."""

import glob
import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from pearsoncorr.errors import InputError, warn
from pearsoncorr.files import QS_SUFFIXES, detect_r_format, expand_path

# qs files are sources so that the manifest reports them as unsupported.
_R_SUFFIXES = (".rds", ".rdata", ".rda", *QS_SUFFIXES)
_RESERVED_STEMS = ("manifest", "coefficients")


def find_sources(paths: Iterable[Path], out: Path | None = None) -> dict[Path, Path]:
    """Map each source file to its path relative to the common directory of `paths`."""
    roots, files = [], set()
    for argument in paths:
        path = Path(os.path.abspath(expand_path(argument)))  # noqa: PTH100 (links keep their names)
        if path.exists():
            matches, root = [path], path if path.is_dir() else path.parent
        else:
            matches = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
            root = Path(*takewhile(lambda part: not re.search(r"[*?[]", part), path.parts))
        sources = {file for match in matches for file in _iter_sources(match, out, match == path)}
        if not sources:
            hint = "Check the path."
            if path.is_dir():
                hint = "A directory is searched for R files only; for others, use a pattern: *.npz."
            raise InputError(f"No saved model was found at {argument}. {hint}")
        roots.append(root)
        files |= sources
    if not roots:
        raise InputError("paths is empty. Name at least one file, directory or pattern.")
    return compute_relative_paths(sorted(files), roots)


def compute_relative_paths(files: Iterable[Path], roots: list[Path]) -> dict[Path, Path]:
    """Map each file to its path below the roots' common ancestor, or else below its drive name."""
    for ancestor in (roots[0], *roots[0].parents):
        if all(root.is_relative_to(ancestor) for root in roots):
            return {file: file.relative_to(ancestor) for file in files}
    return {file: Path(*re.findall(r"[\w.$-]+", file.drive), *file.parts[1:]) for file in files}


def choose_stems(sources: Mapping[Path, Path], recorded: Mapping[str, str]) -> dict[Path, str]:
    """Return each source's output path without a suffix, avoiding other sources' `recorded` stems.

    Names are compared without case, as some file systems do.
    """
    used = {*_RESERVED_STEMS, *(stem.casefold() for stem in recorded.values())}
    stems = {}
    for source, relative in sources.items():
        # "@" separates a file's stem from the name of a model within it.
        stem = relative.with_name(relative.stem.replace("@", "_")).as_posix()
        previous = recorded.get(str(source), "")
        if previous[:-9] == stem and re.fullmatch("-[0-9a-f]{8}", previous[-9:]):
            stem = previous  # The hash may be of a path from which the source has moved.
        elif stem in _RESERVED_STEMS or (previous != stem and stem.casefold() in used):
            stem = append_hash(stem, source)
        used.add(stem.casefold())
        stems[source] = stem
    return stems


def append_hash(stem: str, key: Path | str) -> str:
    return f"{stem}-{hashlib.sha256(os.fsencode(key)).hexdigest()[:8]}"


def choose_model_stems(stem: str, names: list[str]) -> list[str]:
    """Return a distinct stem for each model of a file. No name can escape the directory."""
    if len(names) == 1:
        return [stem]
    used: set[str] = set()
    stems = []
    for position, name in enumerate(names, 1):
        safe_name = re.sub(r"[^\w.-]", "_", name)[:40]
        safe_name += f"~{position}" if safe_name.casefold() in used else ""
        used.add(safe_name.casefold())
        stems.append(f"{stem}@{safe_name}")
    return stems


def _iter_sources(path: Path, out: Path | None, is_named: bool) -> Iterator[Path]:
    if path.is_dir():
        for directory, _, names in os.walk(path, onerror=_warn_of_unreadable_directory):
            yield from filter(_is_r_file, map(Path(directory).joinpath, names))
    elif is_named or _is_r_file(path) or (path.suffix == ".npz" and out not in path.parents):
        yield path


def _warn_of_unreadable_directory(error: OSError) -> None:
    warn([f"Cannot read {error.filename}: {error.strerror}. Any models in it were left out."])


def _is_r_file(path: Path) -> bool:
    if path.suffix.lower() in _R_SUFFIXES:
        return path.is_file() or not path.exists()  # A broken link is reported as a failure.
    with suppress(InputError):
        return path.is_file() and detect_r_format(path) is not None
    return False
