"""The journal of an output directory, and the only code that moves files into that directory.

Each line is JSON: either the record of a finished source, or the fingerprints of files that a run
is about to publish. Fingerprints are written first, so a kill never leaves an unrecorded output.
"""

import hashlib
import json
import os
import shutil
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from pearsoncorr import __version__
from pearsoncorr.batch.manifest import is_release_manifest, is_release_page, is_summary_table
from pearsoncorr.batch.planning import append_hash
from pearsoncorr.batch.task import Row, StagedFile, Task, TaskResult
from pearsoncorr.errors import InputError, format_list
from pearsoncorr.files import make_directory, resolve_path, translate_write_errors, write_atomically
from pearsoncorr.options import Dispersion


class _Fingerprint(NamedTuple):
    size: int
    modified_ns: int
    digest: str


class Journal:
    """The finished sources of `directory`, and the files that they own. The caller holds its lock.

    A file is owned if a run wrote it and it is unchanged. No other file is ever replaced.
    """

    def __init__(self, directory: Path, sources: Collection[Path]) -> None:
        self.directory = directory
        self._path = directory / ".pearsoncorr" / "journal.jsonl"
        self._inputs = {resolve_path(path) for path in sources if path.suffix.lower() == ".npz"}
        self._source_names = set(map(str, sources))
        self._records: dict[str, dict[str, Any]] = {}
        self._fingerprints: dict[str, list[_Fingerprint]] = defaultdict(list)
        has_fingerprints = False
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with suppress(ValueError, KeyError, TypeError):  # A kill can truncate a line.
                if "files" in (entry := json.loads(line)):
                    has_fingerprints = True
                    self._add_fingerprints(entry["files"])
                else:
                    self._records[entry["source"]] = entry
        if self._records and not has_fingerprints:
            self._migrate()
        self._missing_sources = {name for name in self._records if not os.path.exists(name)}  # noqa: PTH110
        self.compact()

    def get_stems(self, sources: Iterable[Path]) -> dict[str, str]:
        """Return the output stem of each source of an earlier run.

        The outputs of a deleted source may be its only copy, so its stem stays reserved. A source
        that has only moved takes its stem with it.
        """
        inputs = {source: record["inputs"] for source, record in self._records.items()}
        # A move keeps the name, size and modification time, but not the status change time.
        missing = {
            (Path(name).name, *inputs[name]["source"][:2]): name for name in self._missing_sources
        }
        for path in sources if missing else ():
            identity = path.name, *_read_status(path)[:2]
            if str(path) not in inputs and (old_name := missing.pop(identity, None)):
                inputs[str(path)] = inputs.pop(old_name)
        return {source: values["stem"] for source, values in inputs.items()}

    def get_rows(self, sources: Iterable[Path] | None = None) -> list[Row]:
        """Return the manifest rows of `sources`, or of all sources that still exist."""
        names = (
            self._records.keys() - self._missing_sources if sources is None else map(str, sources)
        )
        return [row for name in sorted(names) for row in self._records[name]["rows"]]

    def iter_rows_without(self, field: str) -> Iterator[tuple[Row, Dispersion]]:
        """Yield each row with outputs that lacks `field`, and its run's `dispersion` option."""
        for record in self._records.values():
            for row in record["rows"]:
                if row.get("outputs") and field not in row:
                    yield row, record["inputs"]["dispersion"]

    def is_current(self, task: Task, inputs: dict[str, Any]) -> bool:
        """Return whether the task succeeded with these inputs, and its outputs are unchanged."""
        record = self._records.get(str(task.source))
        return (
            record is not None
            and record["inputs"] == inputs
            and all(row["status"] == "ok" for row in record["rows"])
            and all(
                self._get_owned_digest(name) == digest for name, digest in record["outputs"].items()
            )
        )

    def owns(self, name: str) -> bool:
        return self._get_owned_digest(name) is not None

    def check_replaceable(self, *names: str) -> None:
        """Raise InputError if one of these summary files exists and is not owned."""
        for name in names:
            if os.path.lexists(path := self.directory / name) and not self.owns(name):
                raise InputError(
                    f"{path} was not written by pearsoncorr, or has been edited, and would be "
                    "lost. Move it, or choose another output directory."
                )
            # Up to 0.5, a source's residual table could have the name of a later summary file.
            others = self._records.keys() - self._source_names
            owners = [source for source in others if name in self._records[source]["outputs"]]
            if owners and path.exists() and not is_summary_table(path):
                raise InputError(
                    f"{path} is the residual table of {owners[0]}, and would be lost. Add that "
                    "source to the run, which renames its table, or move the table."
                )

    def commit(self, task: Task, inputs: dict[str, Any], result: TaskResult) -> None:
        """Publish the task's staged files, and record it as finished."""
        outputs: dict[str, str] = {}
        for row in result.rows:
            outputs |= self._publish_row(row, result.files)
        record: dict[str, Any] = {"source": str(task.source), "inputs": inputs, "rows": result.rows}
        record["outputs"] = outputs
        stale, record["alternatives"] = self._classify_old_outputs(record)
        if stale:
            record["stale"] = stale
            row = next((row for row in result.rows if row["status"] != "ok"), result.rows[0])
            note = f"The file's old outputs are stale: {format_list(stale)}."
            _add_note(row, note, "stale outputs")
        self._append_record(record)

    def amend(self, task: Task, result: TaskResult) -> list[str]:
        """Merge the results of follow-ups into the task's rows. Return the reasons of failures."""
        record, reasons = self._records[str(task.source)], []
        for change in result.rows:
            self._publish_row(change, result.files)
            if change.get("status") == "failed":
                reasons.append(change["reason"])
            else:
                record["rows"][change["position"]] |= change
        self._append_record(record)
        return reasons

    def publish_summary(self, staged: Path) -> None:
        """Publish a file, such as the manifest, that must keep its name."""
        self.check_replaceable(staged.name)
        self._publish(staged.name, StagedFile(staged, compute_digest(staged)))

    def _publish_row(self, row: Row, files: Mapping[str, StagedFile]) -> dict[str, str]:
        """Publish a model's files, and put their final names in `row`. Return outputs' digests."""
        digests = {}
        try:
            for name in row.get("outputs", ()):
                digests[final_name := self._choose_name(name, files[name])] = files[name].digest
                self._publish(final_name, files[name])
                if final_name != name:
                    note = f"{name} is not an unchanged output, so it was not replaced."
                    _add_note(row, note, "files that were kept")
            if name := row.get("report", ""):
                row["report"] = self._choose_name(name, files[name])
                self._publish(row["report"], files[name])
        except InputError as error:
            digests = {
                name: digest
                for name, digest in digests.items()
                if self._get_owned_digest(name) == digest
            }
            row |= {"status": "failed", "reason": str(error), "report": ""}
        if "outputs" in row:
            row["outputs"] = list(digests)
        return digests

    def _choose_name(self, name: str, staged: StagedFile) -> str:
        """Return `name`, with hashes appended until publishing there would lose nothing."""
        while os.path.lexists(path := self.directory / name):
            is_input = resolve_path(path) in self._inputs
            if not is_input and (self.owns(name) or compute_digest(path) == staged.digest):
                break
            stem, suffix = name.rsplit(".", 1)
            name = f"{append_hash(stem, name)}.{suffix}"
        return name

    def _publish(self, name: str, staged: StagedFile) -> None:
        size, modified_ns, _ = _read_status(staged.path) or [0, 0, 0]
        files = {name: _Fingerprint(size, modified_ns, staged.digest)}
        self._append({"files": files})
        self._add_fingerprints(files)
        if not os.path.lexists(path := self.directory / name):
            with suppress(OSError):  # Its directory may be missing, or on another file system.
                staged.path.rename(path)
                return
        make_directory(path.parent)
        with write_atomically(path) as temporary:
            shutil.copymode(temporary, staged.path)
            shutil.move(staged.path, temporary)

    def _get_owned_digest(self, name: str) -> str | None:
        """Return the digest of an owned file; None if it is missing, edited or unrecorded."""
        entry = self._find_owned(name)
        return entry.digest if entry else None

    def _find_owned(self, name: str) -> _Fingerprint | None:
        """Return the current fingerprint of an owned file, or None."""
        size, modified_ns, _ = _read_status(path := self.directory / name) or [-1, 0, 0]
        candidates = [entry for entry in self._fingerprints.get(name, ()) if entry.size == size]
        for entry in candidates:
            if entry.modified_ns == modified_ns:
                return entry
        # Copying a directory changes the times, so compare the content.
        digest = compute_digest(path) if candidates else ""
        is_owned = any(entry.digest == digest for entry in candidates)
        return _Fingerprint(size, modified_ns, digest) if is_owned else None

    def _classify_old_outputs(self, record: dict[str, Any]) -> tuple[list[str], list[str]]:
        """Split the source's files that `record` did not replace into stale and still valid ones.

        A file in another format stays valid while its source is unchanged and its model converts.
        """
        previous, current = self._records.get(record["source"], record), _list_outputs(record)
        is_unchanged = previous["inputs"]["source"][:2] == record["inputs"]["source"][:2]
        converted = (row for row in record["rows"] if row["status"] == "ok" and is_unchanged)
        stems = {_strip_suffix(name) for row in converted for name in row["outputs"]}
        old = [name for name in _list_outputs(previous) if name not in current and self.owns(name)]
        valid = [
            name
            for name in old
            if _strip_suffix(name) in stems and name not in previous.get("stale", ())
        ]
        return [name for name in old if name not in valid], valid

    def _migrate(self) -> None:
        """Fingerprint the files of a release up to 0.5, which recorded only sizes and times."""
        recorded = {
            name: status
            for record in self._records.values()
            for name, status in record["outputs"].items()
        }
        current = {name: _read_status(self.directory / name)[:2] for name in recorded}
        # If no time matches, the directory was copied, and only the sizes can be compared.
        width = 2 if any(current[name] == status for name, status in recorded.items()) else 1
        names = [name for name in recorded if current[name][:width] == recorded[name][:width]]
        rows = self.get_rows(map(Path, self._records))
        pages = "index.html", *(row["report"] for row in rows if row.get("report"))
        names += [name for name in pages if is_release_page(self.directory / name)]
        if is_release_manifest(self.directory / "manifest.csv", rows):
            names.append("manifest.csv")
        for name in names:
            if digest := compute_digest(path := self.directory / name):
                self._add_fingerprints({name: (*_read_status(path)[:2], digest)})

    def compact(self) -> None:
        """Rewrite the journal without superseded lines, or deleted sources that left no output."""
        files = {name: entry for name in self._fingerprints if (entry := self._find_owned(name))}
        self._fingerprints.clear()
        self._add_fingerprints(files)
        for source in self._missing_sources.copy():
            if not any(
                (self.directory / name).exists() for name in _list_outputs(self._records[source])
            ):
                del self._records[source]
                self._missing_sources.remove(source)
        with write_atomically(self._path) as temporary, temporary.open("w") as file:
            entries = {"files": files}, *self._records.values()
            file.writelines(f"{json.dumps(entry)}\n" for entry in entries)

    def _add_fingerprints(self, files: Mapping[str, Iterable[Any]]) -> None:
        for name, values in files.items():
            self._fingerprints[name].append(_Fingerprint(*values))

    def _append_record(self, record: dict[str, Any]) -> None:
        self._records[record["source"]] = record
        self._missing_sources.discard(record["source"])  # A broken link is a source that fails.
        self._append(record)

    def _append(self, entry: dict[str, Any]) -> None:
        with translate_write_errors(self._path), self._path.open("ab") as file:
            file.write(f"{json.dumps(entry)}\n".encode())


def describe_inputs(task: Task) -> dict[str, Any]:
    """Return all that the outputs depend on. Call it first, so that a concurrent change counts."""
    state = {"source": _read_status(task.source), "stem": task.stem, "version": __version__}
    return state | vars(task.options)


def compute_digest(path: Path) -> str:
    """Return the SHA-256 digest of a regular file; empty if there is none to read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _read_status(path: Path) -> list[int]:
    """Return the size, modification time and status change time; empty for a missing file."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _add_note(row: Row, note: str, kind: str) -> None:
    field = "warnings" if row["status"] == "ok" else "reason"
    row[field] = f"{row[field]} {note}".lstrip()
    row.setdefault("warning_kinds", []).append(kind)


def _list_outputs(record: dict[str, Any]) -> list[str]:
    reports = [row["report"] for row in record["rows"] if row.get("report")]
    return [*record["outputs"], *reports, *record.get("stale", ()), *record.get("alternatives", ())]


def _strip_suffix(name: str) -> str:
    return name.rpartition(".")[0].removesuffix(".report")
