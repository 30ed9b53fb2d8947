"""File access: size limits, compressed and R input files, and atomic writes that protect inputs."""

import bz2
import gzip
import io
import lzma
import os
import re
import secrets
import shutil
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from pearsoncorr.errors import InputError, format_memory_error, is_out_of_memory
from pearsoncorr.options import check_replicates

StrPath = str | os.PathLike[str]
RFormat = Literal["rds", "rdata"]
Result = TypeVar("Result")

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
QS_SUFFIXES = (".qs", ".qs2", ".qdata")
TEMPORARY_PREFIX = ".partial-"
INPUT_FILES_KEY = "pearsoncorr_input_files"
DECOMPRESSION_ERRORS = (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)

_ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"
_RDS_SIGNATURE = re.compile(rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n")
_RDATA_SIGNATURE = re.compile(rb"RD[XAB][23]\r?\n")
_MAX_BUFFERED_RDS_BYTES = 1 << 25
SPREADSHEET_FORMULA_PREFIXES = frozenset("=@\t\r+-")
_SIGNED_NUMBER = re.compile(r"[+-]\d*\.?\d+([eE][+-]?\d+)?")


@dataclass(frozen=True)
class SizeLimit:
    """A size limit, read from an environment variable so that worker processes share it."""

    variable: str
    default: float
    unit: str

    @property
    def value(self) -> float:
        text = os.environ.get(self.variable)
        if not text:
            return self.default
        with suppress(ValueError):
            if float(text) > 0:
                return float(text)
        raise InputError(f"{self.variable} must be a positive number such as 2e10; got {text!r}.")

    def check(self, size: float, description: str) -> None:
        """Raise InputError if `size`, which `description` names, exceeds the limit."""
        if size > self.value:
            raise InputError(
                f"{description} exceeds the limit of {self.value:,.0f} {self.unit}. If that size "
                f"is intended, raise the limit with the environment variable {self.variable}."
            )


MAX_BYTES = SizeLimit("PEARSONCORR_MAX_BYTES", 8e9, "bytes")
MAX_CELLS = SizeLimit("PEARSONCORR_MAX_CELLS", 5e8, "cells")
MAX_REPLICATES = SizeLimit("PEARSONCORR_MAX_REPLICATES", 1e6, "replicates")


def check_uncompressed_size(size: float, file: object) -> None:
    MAX_BYTES.check(size, f"The uncompressed size of {file}")


def check_diagnosis_replicates(replicates: object) -> int:
    count = check_replicates(replicates)
    MAX_REPLICATES.check(count, "The number of replicates")
    return count


def expand_path(path: StrPath) -> Path:
    """Expand a leading ~ to the home directory. Path.expanduser would raise on ~old.csv."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def resolve_path(path: StrPath) -> Path:
    """Return the absolute path with symbolic links followed. Path.resolve raises on a cycle."""
    return Path(os.path.realpath(expand_path(path)))


def read_header(path: Path) -> bytes:
    """Return the first bytes of an input file, which must be readable and not empty."""
    try:
        with path.open("rb") as file:
            header = file.read(512)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        if path.is_dir():
            raise InputError(f"{path} is a directory. Name a file in it.") from None
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not header:
        raise InputError(f"{path} is empty. Save or copy it again.")
    return header


def make_corrupt_file_error(path: StrPath, cause: str | Exception) -> InputError:
    """Return the error for a file that its parser rejected because of `cause`."""
    if is_out_of_memory(cause):
        return InputError(f"{format_memory_error(cause)} If {path} should be small, it is damaged.")
    detail = cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}"
    return InputError(f"{path} is truncated or damaged ({detail}). Save or copy it again.")


def find_decompressor(header: bytes) -> Callable[[Any], Any] | None:
    """Return the function that opens a compressed file with this header; None if uncompressed."""
    if header.startswith(_ZSTD_SIGNATURE):
        import pyarrow

        return lambda file: pyarrow.input_stream(file, compression="zstd")
    if re.match(rb"BZh\d(1AY|\x17rE)", header):
        return bz2.open
    if header.startswith(b"\xfd7zXZ"):
        return lzma.open
    return gzip.open if header.startswith(b"\x1f\x8b") else None


@dataclass(frozen=True)
class RFile:
    path: Path
    format: RFormat
    content: bytes | None = None
    """The decompressed bytes of a small .rds, for speed, or of zstd, which old R cannot open."""


def parse_r_signature(header: bytes) -> RFormat | None:
    """Return the R serialization format whose signature starts the decompressed `header`."""
    if _RDATA_SIGNATURE.match(header):
        return "rdata"
    return "rds" if _RDS_SIGNATURE.match(header) else None


def detect_r_format(path: Path) -> RFormat | None:
    """Return the file's R serialization format, or None, without starting R."""
    with _open_decompressed(path, read_header(path)) as stream:
        return parse_r_signature(stream.read(16))


def open_r_file(path: Path) -> RFile | None:
    """Return the R file at `path`, or None for another format. Check its size and checksum."""
    header = read_header(path)
    with _open_decompressed(path, header) as stream:
        if not (r_format := parse_r_signature(signature := stream.read(16))):
            return None
        if isinstance(stream, io.FileIO) and path.stat().st_size > _MAX_BUFFERED_RDS_BYTES:
            check_uncompressed_size(path.stat().st_size, path)
            return RFile(path, r_format)
        # Reading to the end also verifies the checksum, which R does not.
        blocks, size, is_zstd = [signature], len(signature), header.startswith(_ZSTD_SIGNATURE)
        while block := stream.read(1 << 20):
            size += len(block)
            check_uncompressed_size(size, path)
            if is_zstd or (r_format == "rds" and size <= _MAX_BUFFERED_RDS_BYTES):
                blocks.append(block)
            else:
                blocks.clear()
    return RFile(path, r_format, b"".join(blocks) or None)


def record_inputs(result: Result, *inputs: object) -> Result:
    """Record on `result` the files that `inputs` came from, for `check_output`, and return it."""
    vars(result)["_input_files"] = list_input_files(result, *inputs)
    return result


def list_input_files(*inputs: object) -> tuple[Path, ...]:
    """Return the resolved paths behind paths, models, results and `read_table`'s data."""
    paths: list[Path] = []
    for source in inputs:
        if isinstance(source, str | os.PathLike):
            paths.append(resolve_path(source))
        elif type(source) is dict:
            paths += list_input_files(*source.values())
        else:
            attrs = getattr(source, "attrs", None)  # pandas passes these on to derived data.
            owner = attrs.get(INPUT_FILES_KEY) if isinstance(attrs, dict) else source
            paths += getattr(owner, "__dict__", {}).get("_input_files", ())
    return tuple(dict.fromkeys(paths))


def check_output(path: StrPath, *inputs: object) -> Path:
    """Return the expanded output path, unless it has no directory or is a file of `inputs`.

    `inputs` are whatever `list_input_files` accepts.
    """
    path = expand_path(path)
    with translate_write_errors(path):
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: the directory {path.parent} does not exist.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a directory. Name a file.")
    for input_file in list_input_files(*inputs):
        with suppress(OSError):  # One of the two does not exist.
            if path.samefile(input_file):
                raise InputError(f"Writing {path} would destroy the input. Choose another name.")
    return path


def check_suffix(path: Path, suffixes: Sequence[str]) -> str:
    """Return the output's extension in lower case, which must be one of `suffixes`."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell a format from {path.name}. End it in {', '.join(suffixes)}.")
    return path.suffix.lower()


def escape_spreadsheet_formula(cell: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would evaluate as a formula."""
    is_formula = isinstance(cell, str) and cell[:1] in SPREADSHEET_FORMULA_PREFIXES
    return f"'{cell}" if is_formula and not _SIGNED_NUMBER.fullmatch(cell) else cell


def make_directory(path: Path) -> Path:
    path = expand_path(path)
    with translate_write_errors(path):
        path.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def translate_write_errors(path: Path) -> Iterator[None]:
    """Convert an OSError, such as a full disk, to an InputError that names `path`."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write {path}: {reason}. Fix that, or write elsewhere.") from None


@contextmanager
def write_atomically(path: Path) -> Iterator[Path]:
    """Yield an empty temporary file that replaces `path` once it is completely written.

    An existing file keeps its permissions, and a symbolic link keeps pointing to it.
    """
    target = resolve_path(path)
    temporary = target.with_name(TEMPORARY_PREFIX + secrets.token_hex(8))
    try:
        with translate_write_errors(path):
            previous = _check_replaceable(target)
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with os.fdopen(os.open(temporary, flags, 0o600 if previous else 0o666), "wb") as file:
                yield temporary
                if previous:  # A quota may report a failed write only here, or on closing.
                    os.fsync(file.fileno())
            if previous:
                _copy_permissions(target, previous, temporary)
            temporary.replace(target)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


@contextmanager
def _open_decompressed(path: Path, header: bytes) -> Iterator[Any]:
    try:
        with (find_decompressor(header) or io.FileIO)(path) as stream:
            yield stream
    except DECOMPRESSION_ERRORS as error:
        raise make_corrupt_file_error(path, str(error)) from None


def _check_replaceable(path: Path) -> os.stat_result | None:
    """Return the file's status, or None if it is absent. Raise OSError if it must not change."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(status.st_mode):
        raise OSError("it is not a regular file")
    if not os.access(path, os.W_OK):
        raise OSError("it is read-only")
    return status


def _copy_permissions(source: Path, status: os.stat_result, destination: Path) -> None:
    """Copy the owner, group, mode and access control list, as far as the process is allowed."""
    if hasattr(os, "chown"):
        for owner, group in (-1, status.st_gid), (status.st_uid, -1):
            with suppress(OSError):
                os.chown(destination, owner, group)
    with suppress(OSError):  # Some file systems have no permissions.
        if destination.stat().st_gid == status.st_gid:
            shutil.copystat(source, destination)
            os.utime(destination)
        else:  # The group's permissions were granted to a different group.
            destination.chmod(stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)
