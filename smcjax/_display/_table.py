"""One table for every result, as text for a terminal and as HTML for a notebook."""

import dataclasses
import html
import itertools
import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from smcjax._numerics._names import named_leaves

WIDTH = 100
_MAX_ENTRIES = 8


def number(value: Any, digits: int = 5) -> str:
    """An integer in full, and any other number to so many significant digits."""
    value = np.asarray(value)
    if value.dtype.kind in "biuc":
        return str(value)
    value = float(value)
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"


def decimals(value: Any) -> str:
    """For a log-likelihood, whose differences matter whatever its size."""
    return f"{float(value):.2f}" if abs(float(value)) < 1e12 else number(value)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


class Column(NamedTuple):
    """Cells are written only if they are shown. Text is set to the left, and None is left blank."""

    name: str
    cells: Any
    write: Callable[[Any], str] = number

    def cell(self, row: int) -> str:
        value = self.cells[row]
        return "" if value is None else value if isinstance(value, str) else self.write(value)

    @property
    def is_text(self) -> bool:
        return len(self.cells) > 0 and isinstance(self.cells[0], str)


@dataclasses.dataclass(frozen=True)
class Table:
    """A title, columns of one length, then labelled facts and sentences. Any of them may be empty."""

    title: str = ""
    columns: Sequence[Column] = ()
    facts: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    max_rows: int = 60  # past it, the middle is left out

    def text(self) -> str:
        padded = []
        for column, cells in zip(self.columns, self._cells(), strict=True):
            pad, width = str.ljust if column.is_text else str.rjust, max(map(len, cells))
            padded.append([pad(cell, width) for cell in cells])
        grid = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        width = max(map(len, self.facts), default=0)
        facts = [f"{name:<{width}}  {value}" for name, value in self.facts.items()]
        notes = [textwrap.fill(line, WIDTH) for note in self.notes for line in note.splitlines()]
        return "\n\n".join(filter(None, map("\n".join, ([self.title], grid, facts, notes))))

    def html(self) -> str:
        def cell(tag: str, text: str, is_text: bool = True) -> str:
            style = f"text-align: {'left' if is_text else 'right'}; white-space: pre-wrap"
            return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

        def row(tag: str, cells: Sequence[str]) -> str:
            pairs = zip(cells, self.columns, strict=True)
            return f"<tr>{''.join(cell(tag, text, column.is_text) for text, column in pairs)}</tr>"

        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"] if self.title else []
        if self.columns:
            head, *body = zip(*self._cells(), strict=True)
            rows = "".join(row("td", cells) for cells in body)
            parts.append(f"<table><thead>{row('th', head)}</thead><tbody>{rows}</tbody></table>")
        if self.facts:
            rows = "".join(
                f"<tr>{cell('th', name)}{cell('td', fact)}</tr>" for name, fact in self.facts.items()
            )
            parts.append(f"<table>{rows}</table>")
        return f"<div>{''.join([*parts, *(cell('p', note) for note in self.notes)])}</div>"

    def _cells(self) -> list[list[str]]:
        count, half = len(self.columns[0].cells) if self.columns else 0, self.max_rows // 2
        rows = range(count) if count <= self.max_rows else [*range(half), None, *range(count - half, count)]
        return [
            [column.name, *("..." if row is None else column.cell(row) for row in rows)]
            for column in self.columns
        ]


def entry_name(name: str, index: Sequence[int]) -> str:
    """Such as `scale` or `noise[0, 1]`."""
    return name + (str(list(index)) if index else "")


def entries(arrays: Mapping[str, Any], num_leading: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each number of some named arrays, after their leading axes."""
    for name, value in arrays.items():
        array = np.asarray(value)
        for index in np.ndindex(array.shape[num_leading:]):
            yield entry_name(name, index), array[(..., *index)]


def entry_columns(
    arrays: Mapping[str, Any], num_leading: int, limit: int = _MAX_ENTRIES
) -> tuple[list[Column], list[str]]:
    """A column for each of the first numbers, with the leading axes as rows; and a note of any others."""
    first = itertools.islice(entries(arrays, num_leading), limit)
    total = sum(math.prod(np.shape(array)[num_leading:]) for array in arrays.values())
    notes = [f"The first {limit} of {total} entries are shown."] if total > limit else []
    return [Column(name, cells.ravel()) for name, cells in first], notes


def estimate_columns(parts: Mapping[str, PyTree]) -> tuple[list[Column], list[str]]:
    """Entry by entry, the columns of some pytrees of one shape, such as (T, ...) means and variances."""
    found = [entry_columns(named_leaves({name: tree}), 1, 6 // len(parts)) for name, tree in parts.items()]
    # The variance of a rotation has one entry fewer than its mean.
    groups = itertools.zip_longest(*(columns for columns, _ in found))
    return [column for group in groups for column in group if column is not None], found[0][1]


def batch_table(
    kind: str, shape: tuple[int, ...], columns: Sequence[Column], arrays: Mapping[str, Any]
) -> Table:
    """A row for each member of a result from `vmap`: some columns of that shape, then named arrays."""
    members = Column("member", [str(list(index)) for index in np.ndindex(shape)])
    given = [one._replace(cells=np.ravel(np.asarray(one.cells))) for one in columns if one.cells is not None]
    more, notes = entry_columns(arrays, len(shape))
    title = f"{kind}: a batch of {' x '.join(map(str, shape))}"
    return Table(title, [members, *given, *more], notes=notes, max_rows=20)
