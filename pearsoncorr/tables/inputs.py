"""A format reader's arguments and result, and the opening of files, pipes and archives."""

import io
import sys
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import pandas as pd

from pearsoncorr.errors import InputError, format_list, suggest_choice
from pearsoncorr.files import (
    DECOMPRESSION_ERRORS,
    MAX_BYTES,
    check_uncompressed_size,
    find_decompressor,
    make_corrupt_file_error,
    read_header,
    translate_write_errors,
)
from pearsoncorr.formulas.column_types import ColumnType
from pearsoncorr.tables.cells import DateOrder

ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}

_MAX_BYTES_IN_MEMORY = 1 << 26


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of `read_table` and, for `predict`, the column types of the fit."""

    columns: Collection[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    date_order: DateOrder | None = None
    skip: int | None = None
    row_names: str | bool | None = None
    missing: Collection[str] | None = None
    factors: Collection[str] = ()
    sheet: str | None = None
    name: str | None = None
    name_flag: str = "name= (--name)"
    """How error messages refer to `name`."""
    types: Mapping[str, ColumnType] | None = None
    """The columns' types in the fit. If set, columns that are not in `columns` may be empty."""
    groups: Collection[str] = ()
    """The columns that only group the rows, whose distinct cells must stay distinct."""

    def get_fitted_type(self, column: str) -> ColumnType | None:
        return self.types.get(column) if self.types and self.is_used(column) else None

    def is_used(self, column: str) -> bool:
        return self.columns is None or column in self.columns


@dataclass(frozen=True)
class Source:
    """A seekable stream of decompressed bytes, and its name for error messages."""

    name: str
    file: IO[bytes]
    member: str | None = None
    """The file's name in its archive, if it came from one."""

    def rewind(self) -> IO[bytes]:
        self.file.seek(0)
        return self.file

    @property
    def size(self) -> int:
        return self.file.seek(0, io.SEEK_END)

    @property
    def header(self) -> bytes:
        return self.rewind().read(1024)

    @property
    def trailer(self) -> bytes:
        self.file.seek(max(self.size - 1024, 0))
        return self.file.read()


@dataclass(frozen=True)
class RawTable:
    """A format reader's result, before row names and column types are applied."""

    frame: pd.DataFrame
    is_typed: bool = True
    """Whether the format records types. If not, the columns hold the cells as text."""
    default_decimal: str | None = "."
    """The decimal mark for a column whose cells do not determine one; None if it is unknown."""
    has_empty_text: bool = False
    """Whether the format distinguishes empty text from a missing value."""
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    """The label of each code, by column."""
    external_formats: Mapping[str, str] = field(default_factory=dict)
    """The name of a SAS format whose labels are not in the file, by column."""
    warnings: Sequence[str] = ()


@contextmanager
def open_source(path: Path, options: ReadOptions) -> Iterator[Source]:
    """Yield the decompressed content. `options.name` selects a member of a zip archive."""
    with ExitStack() as stack:
        source = _open_file_or_pipe(path, stack)
        try:
            if source.header.startswith(ZIP_SIGNATURES):
                source = _extract_member(source, options, stack)
            if decompress := find_decompressor(source.header):
                source = _copy_to_seekable(
                    decompress(source.rewind()), source.name, stack, source.member
                )
        except DECOMPRESSION_ERRORS as error:
            raise make_corrupt_file_error(source.name, str(error)) from None
        yield source


def _open_file_or_pipe(path: Path, stack: ExitStack) -> Source:
    if path == Path("-"):
        if not hasattr(sys.stdin, "buffer") or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe the data, or name a file.")
        return _copy_to_seekable(sys.stdin.buffer, "standard input", stack)
    if path.is_fifo():
        return _copy_to_seekable(stack.enter_context(path.open("rb")), str(path), stack)
    if path.is_char_device():
        raise InputError(f"{path} is a device. Name a file, or pipe the data and name -.")
    read_header(path)
    MAX_BYTES.check(path.stat().st_size, f"The size of {path}")
    return Source(str(path), stack.enter_context(path.open("rb")))


def _extract_member(source: Source, options: ReadOptions, stack: ExitStack) -> Source:
    """Return the selected member of a zip archive, or `source` itself if it is a workbook."""
    with zipfile.ZipFile(source.rewind()) as archive:
        if not WORKBOOK_MEMBERS.isdisjoint(archive.namelist()):
            return source
        # macOS adds a hidden metadata file for each member.
        members = [info.filename for info in archive.infolist() if not info.is_dir()]
        members = [name for name in members if not PurePosixPath(name).name.startswith(".")]
        member = _select_member(members, options, source.name)
        try:
            stream = archive.open(member)
        except RuntimeError as error:
            raise InputError(f"Cannot open {source.name} ({error}). Extract it first.") from None
        with stream:
            return _copy_to_seekable(stream, f"{member} in {source.name}", stack, member)


def _select_member(members: list[str], options: ReadOptions, path: str) -> str:
    if (name := options.name) in members:
        return name
    if len(members) == 1:
        return members[0]
    if not members:
        raise InputError(f"{path} is an empty archive. Create it again.")
    if "metadata.npy" in members:
        raise InputError(f"{path} is a saved model, not data. Use pearsoncorr correct.")
    if name is None:
        choices = format_list(members)
        raise InputError(f"{path} has several files: {choices}. Pick one with {options.name_flag}.")
    raise InputError(f"{path} has no file {name!r}. {suggest_choice(name, members)}")


def _copy_to_seekable(
    stream: Any, name: str, stack: ExitStack, member: str | None = None
) -> Source:
    """Copy a stream to a seekable file, counting its bytes, since declared sizes can be wrong."""
    copy: IO[bytes] = stack.enter_context(SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY))  # noqa: SIM115
    while block := stream.read(1 << 20):
        check_uncompressed_size(copy.tell() + len(block), name)
        with translate_write_errors(Path(f"a temporary copy of {name}")):
            copy.write(block)
    if not copy.tell():
        raise InputError(f"There is nothing in {name}. Check the program that wrote it.")
    return Source(name, copy, member)
