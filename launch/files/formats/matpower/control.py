"""Which of a file's statements run, and in what order: its main function, `if` and `for`."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from .statements import Statement, Unreadable
from .values import Matrix, NotKnown, Value, certain, truths
from .workspace import Workspace

_OPENERS = ("if", "for", "while", "switch", "try", "parfor")
_CLOSERS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")
_MAX_DEPTH = 32
_MAX_TURNS = 100_000  # of all loops


@dataclass
class Block:
    """A statement, or the branches of an `if` or another block, each with the statement that starts it."""

    head: Statement
    branches: list[tuple[Statement, list["Block"]]] = field(default_factory=list[tuple[Statement, list["Block"]]])


def outline(statements: Sequence[Statement]) -> tuple[list[Block], list[Statement]]:
    """The main body, and the headers of the file's functions."""
    main: list[Block] = []
    body, headers, opened = main, list[Statement](), 0
    stack: list[tuple[Block, list[Block]]] = []
    for number, statement in enumerate(statements):
        word = statement.word
        if word == "function" and not stack:
            headers.append(statement)
            body, opened = [] if number else main, opened + 1
        elif word in _OPENERS:
            body.append(block := Block(statement, [(statement, [])]))
            stack.append((block, body))
            body = block.branches[0][1]
            if len(stack) > _MAX_DEPTH:
                raise Unreadable(f"blocks are nested past the limit of {_MAX_DEPTH} levels", statement.line)
        elif word in ("else", "elseif"):
            if not stack or stack[-1][0].head.word != "if":
                raise Unreadable(f"this `{word}` follows no `if`", statement.line)
            rest = statement.text[4:].strip() if word == "else" else ""
            body = [Block(statement._replace(text=rest))] if rest else []
            stack[-1][0].branches.append((statement, body))
            if body and body[0].head.word in _OPENERS:
                raise Unreadable("write `elseif` as one word, or start a new line after `else`", statement.line)
        elif statement.text not in _CLOSERS:
            body.append(Block(statement))
        elif stack:
            body = stack.pop()[1]
        elif opened > 1:
            raise Unreadable(
                "a nested function could change the grid; write the case out with savecase", statement.line
            )
        else:
            body, opened = main if statements[0].word != "function" else [], 0
    if stack:
        raise Unreadable("a block is never closed with `end`; is the file cut short?", stack[-1][0].head.line)
    return main, headers


class Flow:
    def __init__(
        self, workspace: Workspace, evaluate: Callable[[str], Value], refuse: Callable[[Statement, str], None]
    ) -> None:
        self._workspace, self._evaluate, self._refuse = workspace, evaluate, refuse
        self._turns = 0

    def run(self, body: Sequence[Block]) -> Iterator[Statement]:
        """Each condition is evaluated only once the statements before it have been taken."""
        for block in body:
            head = block.head
            try:
                if not block.branches:
                    yield head
                elif head.word == "if":
                    for head, branch in block.branches:
                        if head.word == "else" or self._holds(head.text[len(head.word) :]):
                            yield from self.run(branch)
                            break
                elif found := re.fullmatch(r"for\s*\((\w+)\s*=(.*)\)|for\s+(\w+)\s*=(.*)", head.text, re.DOTALL):
                    yield from self._loop(found[1] or found[3], found[2] or found[4] or "", block.branches[0][1])
                else:
                    raise Unreadable(f"`{head.word}` blocks are not followed")
            except (Unreadable, NotKnown, RecursionError) as error:
                self._refuse(head, "it is nested too deeply" if isinstance(error, RecursionError) else str(error))

    def _holds(self, condition: str) -> bool:
        cells = truths(certain(self._evaluate(condition)))
        return bool(cells.size and cells.all())

    def _loop(self, name: str, source: str, body: Sequence[Block]) -> Iterator[Statement]:
        cells = certain(self._evaluate(source))
        self._turns += cells.shape[1]
        if self._turns > _MAX_TURNS or (cells.shape[1] and not cells.shape[0]):
            raise Unreadable(f"loops are followed over numbers, up to the limit of {_MAX_TURNS:,} turns")
        self._workspace.set(name, Matrix(cells))
        for column in range(cells.shape[1]):
            self._workspace.set(name, Matrix(cells[:, column : column + 1]))
            yield from self.run(body)
