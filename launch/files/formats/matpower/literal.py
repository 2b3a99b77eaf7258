"""A table written out in brackets. Rows of plain numbers, which are nearly all, skip the parser."""

import re
from collections.abc import Callable

import numpy as np

from .statements import CONTINUED, Statement, Unreadable
from .values import Matrix, Unknown, Value, bounded


class BadRows(Exception):
    def __init__(self, problems: list[tuple[int, str]]) -> None:
        self.problems = problems


def read_literal(source: Statement, table: str, evaluate: Callable[[str], Value]) -> tuple[Matrix, list[int]]:
    """The table, and the line of each row."""
    rows: list[list[float]] = []
    lines: list[int] = []
    doubtful: list[tuple[int, Matrix]] = []
    problems: list[tuple[int, str]] = []
    number, cells = source.line, 0
    for line in source.text[1:-1].split("\n"):
        for text in line.split(";"):
            try:
                if plain := _plain(text):
                    rows.append(plain)
                elif plain is None:
                    if isinstance(block := evaluate(f"[{text}]"), Unknown):
                        raise Unreadable(block.why)
                    bounded(cells := cells + block.size)
                    doubtful += [(len(rows), block)] * bool(block.why)
                    rows += (block.cells * 1.0).tolist() if block.size else []
            except (Unreadable, RecursionError) as error:
                problems.append((number, f"cannot read this row of {table}: {error}"))
            lines += [number] * (len(rows) - len(lines))
            number += text.count(CONTINUED)
        number += 1
    widths = np.array([len(row) for row in rows], dtype=int)
    if table == "gencost":  # each row states its own length, so padding is optional
        widest = int(widths.max(initial=0))
        bounded(len(rows) * widest)
        rows = [row + [np.nan] * (widest - len(row)) for row in rows]
    elif rows:
        usual = int(np.bincount(widths).argmax())
        problems += [
            (lines[n], f"this row of {table} has {widths[n]} values where the others have {usual}; add or remove some")
            for n in np.flatnonzero(widths != usual).tolist()
        ]
    if problems:
        raise BadRows(problems)
    if not rows:
        if isinstance(empty := evaluate(source.text), Unknown):
            raise Unreadable(empty.why)
        return empty, []
    doubt = np.zeros((len(rows), len(rows[0])), bool)
    for start, block in doubtful:
        doubt[start : start + block.shape[0], : block.shape[1]] = block.doubt
    return Matrix(np.array(rows, dtype=float), doubt, next((block.why for _, block in doubtful), "")), lines


def _plain(text: str) -> list[float] | None:
    if "," in text and "." not in text and re.search(r"\d,\d", text) and re.search(r"\d\s+-?\d", text):
        raise Unreadable("a comma separates values here, so write decimals with a point")
    try:
        return None if "_" in text else list(map(float, text.replace(",", " ").split()))
    except ValueError:
        return None
