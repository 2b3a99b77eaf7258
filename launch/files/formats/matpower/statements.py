"""MATLAB source as statements, with comments gone and line numbers kept."""

import re
from collections.abc import Iterator
from typing import NamedTuple

CONTINUED = "\v"  # stands where a line ran on, so that lines can still be counted

_SPECIAL = re.compile(r"""[%#'"\[\](){}]|\.\.\.""")
_TOKEN = re.compile(r"""[%#].*|\.\.\..*|(?<![\w\])}.'])'(?:[^']|'')*'|"(?:[^"]|"")*"|[\[\](){};,]""")


class Unreadable(Exception):
    """Something that is not understood, and the line, where that is known."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class Statement(NamedTuple):
    line: int
    text: str
    strings: tuple[str, ...] = ()

    @property
    def word(self) -> str:
        return re.split(r"\W", self.text[:80], maxsplit=1)[0]


def statements(source: str) -> Iterator[Statement]:
    """Inside brackets, line ends stay in the text. Each string becomes `''`, and is kept beside it."""
    parts: list[str] = []
    strings: list[str] = []
    depth = comment_depth = 0
    start = 1
    for number, line in enumerate(source.replace(CONTINUED, " ").split("\n"), 1):
        if depth and not comment_depth and not _SPECIAL.search(line):
            parts.append(line + "\n")
            continue
        if (bare := line.strip()) in ("%{", "#{") or comment_depth:
            comment_depth += (bare in ("%{", "#{")) - (bare in ("%}", "#}"))
            line = "%"
        if not parts:
            start = number
        position, ending = 0, "\n"
        for token in _TOKEN.finditer(line):
            parts.append(line[position : token.start()])
            position, first = token.end(), token[0][0]
            if first in "%#.":
                # A comment on a line of its own does not end a row that is running on.
                running_on = len(parts) > 1 and parts[-2] == CONTINUED and not parts[-1].strip()
                ending = CONTINUED if first == "." or running_on else "\n"
            elif first in ";," and not depth:
                if text := "".join(parts).strip():
                    yield Statement(start, text, tuple(strings))
                parts, strings, start = [], [], number
            else:
                depth += (first in "[({") - (first in "])}")
                parts.append("''" if first in "'\"" else first)
                strings += [token[0][1:-1]] * (first in "'\"")
                if depth < 0:
                    raise Unreadable(f"this {first} closes nothing", number)
        parts += [line[position:], ending]
        if not depth and ending == "\n":
            if text := "".join(parts).strip():
                yield Statement(start, text, tuple(strings))
            parts, strings = [], []
    if depth:
        raise Unreadable("a bracket opened here is never closed; is the file cut short?", start)
    if text := "".join(parts).strip():
        yield Statement(start, text, tuple(strings))
