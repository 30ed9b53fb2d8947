"""Spreadsheet workbooks, read by calamine."""

import zipfile
import zlib
from string import ascii_letters, digits
from typing import IO, Any
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
import pyarrow
from pyarrow import compute

from pearsoncorr.errors import InputError, format_list, suggest_choice
from pearsoncorr.files import check_uncompressed_size, make_corrupt_file_error
from pearsoncorr.tables.cells import WORKSHEET_POINT, infer_default_decimal
from pearsoncorr.tables.inputs import (
    WORKBOOK_MEMBERS,
    ZIP_SIGNATURES,
    RawTable,
    ReadOptions,
    Source,
)
from pearsoncorr.tables.layout import Row, build_table, find_header, transpose_rows

# Replacement text for cells whose content calamine does not report, by reference, such as "B7".
CellOverrides = dict[str, str]

_PARSE_ERRORS = zipfile.BadZipFile, zlib.error, expat.ExpatError, SyntaxError, KeyError, ValueError
_BYTES_PER_CELL = 32
_UNCALCULATED_PREFIX = "uncalculated formula in cell "


def read_workbook(source: Source, options: ReadOptions) -> RawTable:
    rows, skip = _read_sheet(source, options.sheet), options.skip or 0
    width = max(map(len, rows), default=0)
    numbered_rows = enumerate((row + [""] * (width - len(row)) for row in rows[skip:]), skip + 1)
    header = find_header(numbered_rows, source.name, may_have_title=options.skip is None)
    columns = transpose_rows(rows[header.line :], width)
    lines = np.arange(header.line, len(rows)) + 1
    decimal = infer_default_decimal(columns, None)
    table = build_table(header, columns, lines, np.zeros(len(lines), bool), source.name, decimal)
    for name, column in table.frame.items():
        cells = pyarrow.array(column)
        formulas = cells.filter(compute.starts_with(cells, _UNCALCULATED_PREFIX))
        if len(formulas) and options.is_used(str(name)):
            raise InputError(
                f"The column {name!r} of {source.name} has an {formulas[0].as_py()[:80]}. "
                "Recalculate the workbook in Excel or LibreOffice and save it, or write values."
            )
    return table


def _read_sheet(source: Source, sheet_name: str | None) -> list[Row]:
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    path = source.name
    try:
        is_archive = source.header.startswith(ZIP_SIGNATURES)
        overrides = _scan_archive(source, sheet_name) if is_archive else {}
        sheet = _select_sheet(CalamineWorkbook.from_filelike(source.rewind()), path, sheet_name)
        rows = [list(map(_to_text, row)) for row in sheet.to_python(skip_empty_area=False)]
    except PasswordError:
        raise InputError(f"{path} is protected by a password. Save it without one.") from None
    except InputError:
        raise
    except (CalamineError, *_PARSE_ERRORS) as error:
        raise make_corrupt_file_error(path, str(error)) from None
    for reference, text in overrides.get(sheet.name, {}).items():
        row_number, column_number = _parse_reference(reference)
        if row_number <= len(rows):
            row = rows[row_number - 1]
            row += [""] * (column_number - len(row))
            row[column_number - 1] = text
    return rows


def _select_sheet(workbook: Any, path: str, name: str | None) -> Any:
    """Return the named sheet, or else the only visible sheet that holds a table."""
    from python_calamine import SheetVisibleEnum

    names = workbook.sheet_names
    if name is not None:
        if name not in names:
            raise InputError(f"{path} has no sheet {name!r}. {suggest_choice(name, names)}")
        return workbook.get_sheet_by_name(name)
    visible = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    sheets = [sheet for sheet in map(workbook.get_sheet_by_name, visible) if sheet.height > 1]
    sheets = [sheet for sheet in sheets if sheet.width > 1] or sheets
    hint = "Select one with sheet= (--sheet)."
    if len(sheets) > 1:
        choices = format_list([sheet.name for sheet in sheets])
        raise InputError(f"{path} has data in the sheets {choices}. {hint}")
    if not sheets and len(visible) == len(names):
        raise InputError(f"{path} has no data under a header. Check the file.")
    if not sheets:
        raise InputError(f"{path} has no data in a visible sheet, but has hidden ones. {hint}")
    return sheets[0]


def _to_text(cell: object) -> str:
    if type(cell) in (int, float):
        return repr(cell).removesuffix(".0").replace(".", WORKSHEET_POINT) + WORKSHEET_POINT
    return str(cell)


def _scan_archive(source: Source, sheet_name: str | None) -> dict[str, CellOverrides]:
    """Check the workbook's size, and return each .xlsx sheet's errors and uncalculated formulas."""
    with zipfile.ZipFile(source.rewind()) as archive:
        check_uncompressed_size(sum(info.file_size for info in archive.infolist()), source.name)
        if WORKBOOK_MEMBERS.isdisjoint(archive.namelist()):
            raise InputError(f"{source.name} is an archive within another. Extract it first.")
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"].lower() for link in relations}
        members = {name.lower().removeprefix("xl/"): name for name in archive.namelist()}
        # XlsxWriter and writexl store 0 for every formula, and request a recalculation on load.
        settings = workbook.iterfind("{*}calcPr")
        has_placeholders = any(item.get("fullCalcOnLoad") in ("1", "true") for item in settings)
        overrides = {}
        for sheet in workbook.iterfind(".//{*}sheet"):
            name, ids = sheet.attrib["name"], [v for k, v in sheet.items() if k.endswith("}id")]
            if sheet_name in (None, name) and any(ids):
                member = members[targets[ids[0]].removeprefix("/").removeprefix("xl/")]
                with archive.open(member) as xml:
                    overrides[name] = _scan_sheet(xml, source.name, has_placeholders)
        return overrides


def _scan_sheet(xml: IO[bytes], path: str, has_placeholders: bool) -> CellOverrides:
    references, contents = _parse_cells(xml)
    # calamine allocates the whole rectangle up to the farthest cell.
    row_count = max((int(reference.lstrip(ascii_letters)) for reference in references), default=0)
    columns = {reference.rstrip(digits) + "1" for reference in references}
    column_count = max((_parse_reference(column)[1] for column in columns), default=0)
    check_uncompressed_size(_BYTES_PER_CELL * row_count * column_count, path)
    overrides = {}
    for reference, cell in contents.items():
        formula, value = ("".join(cell.get(tag, "")).strip() for tag in "fv")
        has_value = value or ("v" in cell and cell.get("t") == "str")
        if cell.get("t") == "e":
            overrides[reference] = value
        elif not has_value or (has_placeholders and value == "0"):
            overrides[reference] = _UNCALCULATED_PREFIX + reference + (formula and f" (={formula})")
    return overrides


def _parse_cells(xml: IO[bytes]) -> tuple[list[str], dict[str, dict[str, Any]]]:
    """Return the non-empty cells' references, and the content of each formula or error cell.

    The content has the cell's attributes, and the text of its "f" and "v" elements in chunks.
    """
    parser, references, contents = expat.ParserCreate(), [], {}
    cell: dict[str, Any] = {}

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        nonlocal cell
        tag = tag.rpartition(":")[2]
        parser.CharacterDataHandler = None
        if tag in ("f", "v", "is") and "r" in cell:
            references.append(cell["r"])
            if tag == "f" or "f" in cell or cell.get("t") == "e":
                contents[cell["r"]] = cell
                parser.CharacterDataHandler = cell.setdefault(tag, []).append
        else:
            cell = attributes if tag == "c" else {}

    parser.StartElementHandler = start_element
    while block := xml.read(1 << 20):
        parser.Parse(block)
    return references, contents


def _parse_reference(reference: str) -> tuple[int, int]:
    """Return the row and column numbers, from 1, of a cell reference such as "AB12"."""
    letters, column_number = reference.rstrip(digits), 0
    for letter in letters.upper():
        column_number = 26 * column_number + ord(letter) - ord("A") + 1
    return int(reference.removeprefix(letters)), column_number
