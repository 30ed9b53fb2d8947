"""Text output: result summaries, and the formatting of numbers and tables."""

import shutil
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.display.html import render_template

_MAX_LINE_WIDTH = 88
_MIN_LINE_WIDTH = 40


def wrap_paragraph(text: str, lead: str = "") -> str:
    """Wrap `text` to the terminal width, with `lead` as a prefix and a hanging indent."""
    columns = shutil.get_terminal_size((_MAX_LINE_WIDTH, 0)).columns
    return textwrap.fill(
        text,
        max(min(columns, _MAX_LINE_WIDTH), _MIN_LINE_WIDTH),
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def format_number(value: float) -> str:
    """Format to four significant digits or, from 1,000, as an integer with commas."""
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e15 else f"{value:.4g}"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A result's title, facts, verdict, tables and warnings."""

    title: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    warnings: Sequence[str] = ()
    verdict: str = ""
    """A headline, and then any lines of the form "Label: text"."""
    advice: Sequence[str] = ()

    @property
    def headline(self) -> str:
        return self.verdict.partition("\n")[0]

    @property
    def findings(self) -> dict[str, str]:
        """The verdict's further lines, by their labels."""
        return dict(line.partition(": ")[::2] for line in self.verdict.split("\n")[1:])

    def format_tables(self) -> dict[str, pd.DataFrame]:
        return {caption: format_cells(table) for caption, table in self.tables.items()}

    def to_text(self, *, with_warnings: bool = True) -> str:
        parts = ["\n".join([self.title, *_format_labelled_lines(self.facts)])]
        if self.verdict:
            parts.append(
                "\n".join([wrap_paragraph(self.headline), *_format_labelled_lines(self.findings)])
            )
        if self.advice:
            parts.append("\n".join(map(_format_bullet, self.advice)))
        for caption, table in self.format_tables().items():
            parts.append(f"{caption}\n{_format_table(table)}")
        if with_warnings:
            parts += [wrap_paragraph(warning, "Warning: ") for warning in self.warnings]
        return "\n\n".join(parts)

    def to_html(self) -> str:
        return render_template("display/templates/summary.html", summary=self)

    __repr__ = to_text
    _repr_html_ = to_html


class SummaryMixin(ABC):
    """Displays a result as its summary, at a prompt and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def format_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Return the cells as text. `attrs["words"]` lists the non-numeric columns."""
    text = table.map(_format_cell)
    text.attrs["words"] = [name for name in table if pd.api.types.is_string_dtype(table[name])]
    return text


def _format_table(table: pd.DataFrame) -> str:
    """Return the table as text, with its non-numeric columns left-aligned."""
    widths = {name: max([len(name), *map(len, table[name])]) for name in table.attrs["words"]}
    table = table.assign(**{name: " " + table[name].str.ljust(n) for name, n in widths.items()})
    table = table.rename(columns={name: name.ljust(n) for name, n in widths.items()})
    return "\n".join(map(str.rstrip, table.to_string(index_names=False).split("\n")))


def _format_labelled_lines(lines: Mapping[str, str]) -> list[str]:
    width = max(map(len, lines), default=0)
    return [wrap_paragraph(text, f"  {label:<{width}}  ") for label, text in lines.items()]


def _format_bullet(line: str) -> str:
    """Return a bulleted paragraph. Code after a line break is not wrapped, so it can be copied."""
    text, _, code = line.partition("\n")
    return wrap_paragraph(text, "  - ") + ("\n" + textwrap.indent(code, "    ") if code else "")


def _format_cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "–" if np.isnan(value) else format_number(value).replace(",", "")
    return str(value)
