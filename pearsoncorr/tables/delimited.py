"""Delimited text. The first lines determine the delimiter and header, and Arrow parses the rest."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from pearsoncorr.core.arrays import Integers
from pearsoncorr.errors import InputError, format_count, warn
from pearsoncorr.files import find_decompressor
from pearsoncorr.formulas.column_types import MISSING_TEXT, normalize_text
from pearsoncorr.tables.cells import infer_default_decimal
from pearsoncorr.tables.inputs import RawTable, ReadOptions, Source
from pearsoncorr.tables.layout import (
    SAMPLE_ROW_COUNT,
    Header,
    Row,
    build_table,
    find_header,
    find_rows_equal_to,
    make_frame,
    transpose_rows,
)

_DELIMITER_NAMES = {"\\t": "\t", "tab": "\t", "space": " "}
_EXCEL_DELIMITER_LINE = re.compile(r'"?sep=(.)"?[,;\t]*$')
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_UNSUPPORTED_FORMATS = {
    rb"(?s).{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a": "is a tar, 7z or RAR archive. Extract it first",
    rb"\*\*COMPRESSED\*\*": "was written by SAS's PROC CPORT. Export it with the XPORT engine",
    rb"\0{12}\xc2\xea\x81\x63": "is a SAS catalog, with no data. Name the .sas7bdat file",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "holds HTML or XML. Save the table as CSV",
    rb'\s*(\[\s*)?\{\s*"': "holds JSON. Save the table as CSV",
    rb"%PDF-": "is a PDF document. Save the table as CSV",
    rb"version https://git-lfs": "is a Git LFS pointer. Fetch the data with git lfs pull",
}


def read_delimited(source: Source, options: ReadOptions) -> RawTable:
    path, skip = source.name, options.skip or 0
    _reject_unsupported_format(source)
    content = _normalize_text_file(_to_utf8(source.rewind().read(), path, options.encoding))
    delimiter = options.delimiter
    if hint := _EXCEL_DELIMITER_LINE.match(next(_iter_lines(content, 0), "")):
        delimiter, skip = delimiter or hint[1], max(skip, 1)

    with _disable_field_size_limit():
        delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter) or _detect_delimiter(
            list(islice(filter(str.strip, _iter_lines(content, skip)), SAMPLE_ROW_COUNT))
        )
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(
                f"delimiter= (--delimiter) must be one character, tab or space; got {delimiter!r}."
            )
        content = _strip_leading_spaces(content, delimiter)
        rows = _iter_rows(content, skip, delimiter, path)
        header = find_header(rows, path, may_have_title=options.skip is None)
        # The header spans several lines if a name has a line break.
        next_rows = _iter_rows(content, header.line - 1, delimiter, path)
        body_line = next(islice(next_rows, 1, None))[0]
        if _has_unnamed_row_names(header):
            first_line = next(_iter_lines(content, min(header.rows_below) - 1))
            # R quotes its row names, which distinguishes them from the first half of a number.
            if delimiter in ", " and not options.decimal and not first_line.startswith('"'):
                _reject_split_numbers(header, path)
            header = replace(header, names=["", *header.names])
        return _Body(content, body_line, delimiter, header, path).read_table(options)


def warn_of_code_page(path: str) -> None:
    # A wrong code page garbles names, but keeps digits, and keeps distinct levels distinct.
    hint = "If names look wrong, set encoding= (--encoding)."
    warn([f"{path} is not UTF-8, and was read as cp1252. {hint}"])


class _Body:
    """The lines of a file below its header."""

    def __init__(self, content: bytes, line: int, delimiter: str, header: Header, path: str):
        self.content, self.first_line, self.delimiter = content, line, delimiter
        self.header, self.path, self.width = header, path, len(header.names)

    @property
    def offset(self) -> int:
        line_breaks = re.finditer(rb"\r\n?|\n", self.content)
        return next(islice(line_breaks, self.first_line - 2, None)).end()

    def read_table(self, options: ReadOptions) -> RawTable:
        is_for_model = options.types is not None and self.delimiter.isascii()
        if is_for_model and (raw_table := self._read_used_columns(options)):
            return raw_table
        self.content = self.content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        ragged_rows: dict[int, str] = {}
        types = dict.fromkeys(range(self.width), pyarrow.large_string())
        if (table := self._parse(types)) is None:
            table = self._parse(types, ragged_rows)
        columns, lines = self._insert_ragged_rows(table, ragged_rows)
        is_blank_line = np.zeros(len(lines), bool)
        if len(empty := find_rows_equal_to([""] * self.width, columns)):
            texts = self.content.split(b"\n")
            field_counts = [texts[n - 1].count(self.delimiter.encode()) + 1 for n in lines[empty]]
            is_blank_line[empty] = np.array(field_counts) < max(self.width, 2)
        decimal = infer_default_decimal(columns, self.delimiter)
        return build_table(self.header, columns, lines, is_blank_line, self.path, decimal)

    def _read_used_columns(self, options: ReadOptions) -> RawTable | None:
        """Skip unused columns, and let Arrow convert the fit's numeric ones, for speed.

        Return None unless every line is a row of data and every such number is plain.
        """
        names, rows = self.header.names, self.header.rows_below
        sample, lines = transpose_rows(rows.values(), self.width), np.array(list(rows))
        decimal = infer_default_decimal(sample, self.delimiter)
        sample_table = build_table(self.header, sample, lines, lines < 0, self.path, decimal)
        has_options = options.decimal or options.thousands or options.missing is not None
        label_names = "", names[0] if options.row_names is True else options.row_names
        types = {}
        for j, name in enumerate(names):
            fitted = options.get_fitted_type(name)
            is_text = has_options or not decimal or name in (*label_names, *options.factors)
            if name in label_names or options.is_used(name):
                is_numeric = fitted and fitted.type == "numeric" and not is_text
                types[j] = pyarrow.float64() if is_numeric else pyarrow.large_string()
        if not types or sample_table.warnings or list(sample_table.frame) != names:
            return None
        table = self._parse(types, decimal=decimal or ".")
        if table is None or self._may_have_multiline_rows(table.num_rows):
            return None
        for row in [""] * len(types), [names[j] for j in types]:
            if len(find_rows_equal_to(row, table.columns)):
                return None
        skipped = pd.Categorical.from_codes(np.full(len(table), -1, np.int8), pd.RangeIndex(0))
        arrays: list[Any] = [skipped] * self.width
        for j, cells in zip(types, table.columns, strict=True):
            is_numeric = cells.type == pyarrow.float64()
            arrays[j] = cells.to_numpy() if is_numeric else pd.arrays.ArrowExtensionArray(cells)
        return replace(sample_table, frame=make_frame(names, arrays))

    def _parse(
        self,
        types: dict[int, Any],
        ragged_rows: dict[int, str] | None = None,
        decimal: str | None = None,
    ) -> Any:
        """Return an Arrow table of the columns in `types`, or None if a row does not conform.

        If `ragged_rows` is passed, it collects the rows of another width, in a single thread.
        With `decimal`, for numeric columns, line breaks within fields are not allowed for.
        """
        from pyarrow import csv as arrow_csv

        def collect_row(row: Any) -> str:
            assert ragged_rows is not None
            ragged_rows[row.number - 1] = row.text.replace(delimiter, self.delimiter)
            return "skip"

        body, delimiter = pyarrow.py_buffer(self.content)[self.offset :], self.delimiter
        if not delimiter.isascii():  # Arrow's delimiter is one byte.
            body, delimiter = body.to_pybytes().replace(delimiter.encode(), b"\x1f"), "\x1f"
        allows_line_breaks = decimal is None and b'"' in self.content
        read_options = arrow_csv.ReadOptions(column_names=list(map(str, range(self.width))))
        parse_options = arrow_csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=allows_line_breaks, ignore_empty_lines=False
        )
        if ragged_rows is not None:
            read_options.use_threads, read_options.block_size = False, min(len(body) + 1, 1 << 30)
            parse_options.invalid_row_handler = collect_row
        convert_options = arrow_csv.ConvertOptions(
            check_utf8=False,
            column_types={str(j): dtype for j, dtype in types.items()},
            include_columns=list(map(str, types)),
            null_values=[*MISSING_TEXT, "."],
            decimal_point=decimal or ".",
        )
        try:
            table = arrow_csv.read_csv(
                pyarrow.BufferReader(body), read_options, parse_options, convert_options
            )
        except pyarrow.ArrowInvalid as error:
            if ragged_rows is None:
                return None
            raise InputError(f"Cannot parse {self.path} ({error}). Check its quotes.") from None
        if delimiter == self.delimiter:
            return table
        restored = [compute.replace_substring(c, delimiter, self.delimiter) for c in table.columns]
        return pyarrow.table(restored, table.column_names)

    def _may_have_multiline_rows(self, row_count: int) -> bool:
        """Return whether a quoted field, closed or not, may contain a line break."""
        if b'"' not in self.content:
            return False
        last_line = self.content[self.content.rfind(b"\n", 0, -1) + 1 :]
        return last_line.count(b'"') % 2 == 1 or row_count != self.content.count(b"\n", self.offset)

    def _insert_ragged_rows(self, table: Any, texts: dict[int, str]) -> tuple[list[Any], Integers]:
        """Return the columns and the rows' line numbers. Reject a row that lacks or adds data."""
        columns, row_count = table.columns, table.num_rows + len(texts)
        rows = {i: next(csv.reader([text], delimiter=self.delimiter)) for i, text in texts.items()}
        names = self.header.names
        # A repeated header lacks the field above the row names, as the first one does.
        rows = {i: names if ["", *row] == names else row for i, row in rows.items()}
        if rows:
            order = np.argsort(np.append(np.delete(np.arange(row_count), list(rows)), list(rows)))
            extra = pyarrow.table(transpose_rows(rows.values(), self.width), table.column_names)
            columns = pyarrow.concat_tables([table, extra]).take(order).columns
        lines = self.first_line + np.arange(row_count)
        if self._may_have_multiline_rows(row_count):
            breaks = np.sum([compute.count_substring(c, "\n").to_numpy() for c in columns], axis=0)
            breaks[list(rows)] = ["".join(row).count("\n") for row in rows.values()]
            lines += np.cumsum(breaks) - breaks
            all_lines = list(_iter_lines(self.content, 0))
            for line, count in zip(lines[breaks > 0], breaks[breaks > 0], strict=True):
                _check_quotes(all_lines[line - 1 : line + count], self.delimiter, line, self.path)
        min_width = max(j for j, name in enumerate(names, 1) if name)
        for index, row in rows.items():
            if normalize_text("".join(row if len(row) < min_width else row[self.width :])):
                raise InputError(
                    f"Line {lines[index]} of {self.path} has {format_count(len(row), 'field')}, "
                    f"but the header has {self.width}. Correct or delete that line, or set "
                    "delimiter= (--delimiter) or skip= (--skip)."
                )
        return columns, lines


def _reject_unsupported_format(source: Source) -> None:
    if find_decompressor(source.header):
        raise InputError(f"{source.name} is compressed twice. Extract it first.")
    for signature, problem in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, source.header.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{source.name} {problem}.")


def _to_utf8(content: bytes, path: str, encoding: str | None) -> bytes:
    if encoding is not None or b"\0" in content or not _is_utf8(content):
        encoding = encoding or _detect_encoding(content, path)
        try:
            content = content.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            hint = "Set encoding= (--encoding)."
            raise InputError(f"Cannot read {path} as {encoding} ({error}). {hint}") from None
    # Binary data can decode as UTF-16, but then has no line break.
    if b"\0" in content or (encoding in _WIDE_ENCODINGS and not re.search(b"[\r\n]", content)):
        raise _make_binary_file_error(path)
    return content


def _detect_encoding(content: bytes, path: str) -> str:
    from charset_normalizer import from_bytes

    is_wide = b"\0" in content
    candidates = _WIDE_ENCODINGS if is_wide else ["cp1252", "latin_1"]
    if (match := from_bytes(content, cp_isolation=candidates, threshold=1.0).best()) is None:
        raise _make_binary_file_error(path)
    if not is_wide:
        lines = {n: line for n, line in enumerate(content.splitlines(), 1) if not line.isascii()}
        if any(map(_is_utf8, lines.values())):  # A level written in both would be split in two.
            number = next(n for n, line in lines.items() if not _is_utf8(line))
            raise InputError(
                f"Line {number} of {path} is not UTF-8, though other lines are. "
                "Save the file in one encoding, or set encoding= (--encoding)."
            )
        warn_of_code_page(path)
    return match.encoding


def _is_utf8(content: bytes) -> bool:
    with suppress(UnicodeDecodeError):
        return content.isascii() or bool(content.decode())
    return False


def _make_binary_file_error(path: str) -> InputError:
    return InputError(
        f"{path} has NUL bytes, so it is not text, nor is it a file of Excel, Parquet, R, Stata, "
        "SPSS or SAS. Save it as CSV, or set encoding= (--encoding)."
    )


def _normalize_text_file(content: bytes) -> bytes:
    r"""Drop the byte order mark, end the last line, and convert write.table's \" to two quotes."""
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\\" in content and re.search(rb'\\"([\w\x80-\xff]|"[\s,;])', content):
        content = content.replace(b'\\"', b'""')
    return content if content.endswith(b"\n") else content + b"\n"


def _strip_leading_spaces(content: bytes, delimiter: str) -> bytes:
    """Strip the spaces that start a field, if they pad columns or precede an opening quote."""
    separator = re.escape(delimiter.encode())
    has_padded_quote = b'"' in content and b" " in content and re.search(b' "', content)
    padded_quote = rb'(?:%b|[\r\n]) +"' % separator
    if delimiter == " " or (has_padded_quote and re.search(padded_quote, content)):
        field = rb'(?:^|(?<=[\r\n])|(?<=%b)) *("[^"]*(?:""[^"]*)*")?' % separator
        return re.sub(field, rb"\1", content)
    return content


@contextmanager
def _disable_field_size_limit() -> Iterator[None]:
    """Temporarily disable the csv module's process-wide limit on the length of a field."""
    previous_limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(previous_limit)


def _iter_lines(content: bytes, skip: int) -> Iterator[str]:
    return islice(io.TextIOWrapper(io.BytesIO(content), encoding="utf-8"), skip, None)


def _iter_rows(content: bytes, skip: int, delimiter: str, path: str) -> Iterator[tuple[int, Row]]:
    """Yield each row after `skip` lines, with its line number, for `find_header`."""
    reader, start = csv.reader(_iter_lines(content, skip), delimiter=delimiter), skip
    for row in reader:
        end = skip + reader.line_num
        if end > start + 1:
            lines = list(islice(_iter_lines(content, start), end - start))
            _check_quotes(lines, delimiter, start + 1, path)
        yield start + 1, row
        start = end


def _check_quotes(lines: list[str], delimiter: str, line: int, path: str) -> None:
    """Require strict quoting of a row that spans lines, since a stray quote would merge rows."""
    try:
        next(csv.reader(lines, delimiter=delimiter, strict=True))
    except csv.Error:
        problem = f"Line {line} of {path} has an unclosed quote. Close or remove it."
        raise InputError(problem) from None


def _detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that gives most rows one width. Commas lose ties, as decimal marks."""
    if lines[1:] and all(re.match(r'"[^"]*" +[-"\w]', line) for line in lines[1:]):
        return " "

    def count_regular_rows(delimiter: str) -> float:
        widths = Counter(map(len, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
        count = max((count for width, count in widths.items() if width > 1), default=0)
        # Spaces also pad cells and separate words, so they need a margin.
        return count - 1.5 if delimiter == " " else count

    delimiter = max("\t;|, ", key=count_regular_rows)
    return delimiter if count_regular_rows(delimiter) else ","


def _has_unnamed_row_names(header: Header) -> bool:
    """Return whether each row starts with a distinct label that has no name, as in write.table."""
    rows = header.rows_below.values()
    has_extra_field = all(len(row) == len(header.names) + 1 and row[-1] for row in rows)
    return has_extra_field and len({row[0] for row in rows}) == len(rows)


def _reject_split_numbers(header: Header, path: str) -> None:
    for left, right in pairwise(zip(*header.rows_below.values(), strict=True)):
        if all(cell.isdecimal() for cell in [*(c.removeprefix("-") for c in left), *right]):
            raise InputError(
                f"The rows of {path} have one field more than the header: a number split at a "
                "space or decimal comma, or row names. Save it with semicolons and set "
                "delimiter= (--delimiter) to ';' or, for row names, decimal= (--decimal) to '.'."
            )
