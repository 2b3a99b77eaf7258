"""YAML and JSON as a tree of text that knows its lines.

The parser's events are used and never its types, so `007`, `no` and `1e-4` all stay as typed until a
reader that knows the key decides what they mean. No tag can construct anything.
"""

import json
import re
from typing import Any, cast

import yaml

from ....nodes.dispatch.model.written_units import Unit
from .faults import Log

MAX_DEPTH = 32
MAX_ALIASED = 2_000_000  # values that aliases may expand to, in all
MAX_VALUES = 20_000_000

_TOO_DEEP = f"it is nested past the limit of {MAX_DEPTH} levels"
_NULLS = ("", "~", "null", "Null", "NULL")
_LOADER: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class Item:
    """Text, a list of items, pairs of items, or nothing. `bare` text had no quotes."""

    __slots__ = ("bare", "decimal_comma", "derived", "file", "items", "line", "pairs", "text", "unit")

    def __init__(self, file: str, line: int | None, text: str | None = None, bare: bool = False) -> None:
        self.file = file
        self.line = line
        self.text = text
        self.bare = bare
        self.items: list[Item] | None = None
        self.pairs: list[tuple[Item, Item]] | None = None
        self.decimal_comma = False
        self.derived = False  # the reader worked it out, so it needs no unit
        self.unit: Unit | None = None  # of a table's column

    @property
    def empty(self) -> bool:
        return self.bare and self.text in _NULLS

    def with_text(self, text: str) -> "Item":
        item = Item(self.file, self.line, text)
        item.unit = self.unit
        item.derived = True
        return item

    def with_pairs(self, pairs: list[tuple["Item", "Item"]]) -> "Item":
        item = Item(self.file, self.line)
        item.pairs = pairs
        return item


def from_python(value: object, file: str) -> Item:
    if isinstance(value, type):  # a law's or a node's class
        value = f"{value.__module__}:{value.__name__}"
    if hasattr(value, "tolist"):  # numpy
        value = cast(Any, value).tolist()
    item = Item(file, None)
    if isinstance(value, dict):
        item.pairs = [(Item(file, None, str(k)), from_python(v, file)) for k, v in cast(dict[Any, Any], value).items()]
    elif isinstance(value, list | tuple):
        item.items = [from_python(element, file) for element in cast(list[Any], value)]
    else:
        item.text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
        item.bare = not isinstance(value, str)
    return item


def parse(text: str, file: str, log: Log) -> Item:
    # Text pasted from a page has no-break spaces, which YAML does not take for spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0", lambda found: " " * len(found[0]), text) if "\xa0" in text else text
    if text.lstrip().startswith("{"):  # JSON allows tabs anywhere, and writes some characters as two halves
        text = re.sub(r"(?m)^[ \t]+", lambda found: " " * len(found[0]), text)
        text = re.sub(r"(?i)(?<!\\)\\ud[89ab]..\\ud[c-f]..", lambda found: _joined(found[0]), text)
    try:
        return _build(cast(Any, yaml).parse(text, _LOADER), file, log)
    except yaml.MarkedYAMLError as error:
        mark: Any = error.problem_mark or error.context_mark
        lines = text.split("\n")
        line = min(mark.line + 1, len(lines)) if mark else None
        if "nesting depth" in str(error.problem):  # the scanner looks ahead, so its own limit may come first
            log.stop(file, line, _TOO_DEEP)
        opened = f" that starts on line {error.context_mark.line + 1}" if error.context_mark else ""
        fix = "check the indentation, and that brackets and quotes close"
        if line and "\t" in lines[line - 1]:
            fix = "indent with spaces, not tabs"
        if re.search(r"(?m)^```", text):
            fix = "remove the lines of ``` that came with it when it was copied"
        if re.search(r"(?m)^\s*(//|/\*)", text):
            fix = "start a comment with #, not //"
        log.stop(file, line, f"{error.problem}{f' {error.context}{opened}' if error.context else ''}; {fix}")
    except (yaml.YAMLError, UnicodeError):
        found = re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]", text)
        log.stop(file, found and text.count("\n", 0, found.start()) + 1, "it holds a control character; remove it")


def _joined(escapes: str) -> str:
    try:
        return json.loads(f'"{escapes}"')
    except ValueError:
        return escapes


def _build(events: Any, file: str, log: Log) -> Item:
    """One loop with no calls or recursion, since a converted case has millions of events."""
    documents: list[Item] = []
    stack: list[tuple[Item, list[Item], str | None, int]] = []
    anchors: dict[str, tuple[Item, int, int]] = {}  # with its size and depth, counting aliases in full
    depths = [0]
    children, count, aliased = documents, 0, 0
    for event in events:
        kind, line = event.__class__, event.start_mark.line + 1
        tag: str | None = getattr(event, "tag", None)
        if tag and not re.fullmatch(r"!|tag:yaml.org,2002:(str|int|float|bool|null|map|seq)", tag):
            log.stop(file, line, f"tags such as {tag} are not read; remove it")
        if kind is yaml.ScalarEvent:
            item, size, depth, anchor = (
                Item(file, line, event.value, not (event.style or tag)),
                1,
                0,
                event.anchor,
            )
            count += 1
        elif kind is yaml.AliasEvent:
            if event.anchor not in anchors:
                log.stop(
                    file,
                    line,
                    f"*{event.anchor} refers to nothing, or to itself; define &{event.anchor} first",
                )
            (item, size, depth), anchor = anchors[event.anchor], None
            count, aliased = count + size, aliased + size
            if aliased > MAX_ALIASED:
                log.stop(file, line, f"aliases expand past the limit of {MAX_ALIASED:,} values")
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            stack.append((Item(file, line), children, event.anchor, count))
            children, count = [], count + 1
            depths.append(0)
            if len(stack) > MAX_DEPTH:
                log.stop(file, line, _TOO_DEEP)
            continue
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            item, parent, anchor, start = stack.pop()
            if kind is yaml.SequenceEndEvent:
                item.items = children
            else:
                item.pairs = _merged(list(zip(children[::2], children[1::2], strict=True)))
            children, size, depth = parent, count - start, depths.pop() + 1
        else:
            continue
        children.append(item)
        if depth > depths[-1]:
            depths[-1] = depth
            if depth > MAX_DEPTH:
                log.stop(file, line, _TOO_DEEP)
        if anchor:
            anchors[anchor] = item, size, depth
        if count > MAX_VALUES:
            log.stop(file, line, f"it holds more than the limit of {MAX_VALUES:,} values")
    documents = [document for document in documents if not document.empty]
    if len(documents) > 1:
        log.stop(file, documents[1].line, "a second document starts here; keep one topology in a file")
    if not documents:
        log.stop(file, 1, "the file is empty; a topology needs at least `buses:`")
    return documents[0]


def _merged(pairs: list[tuple[Item, Item]]) -> list[tuple[Item, Item]]:
    """Expand `<<: *defaults`. A mapping's own keys win."""
    sources = [value for key, value in pairs if key.text == "<<" and key.bare and (value.pairs or value.items)]
    if not sources:
        return pairs
    pairs = [(key, value) for key, value in pairs if key.text != "<<"]
    taken = {key.text for key, _ in pairs}
    for source in sources:
        for mapping in source.items or [source]:
            pairs += [(key, value) for key, value in mapping.pairs or () if key.text not in taken]
            taken.update(key.text for key, _ in mapping.pairs or ())
    return pairs
