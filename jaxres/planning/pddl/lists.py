"""PDDL text as nested lists of words, each of which knows where it was written."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxres import limits
from jaxres.errors import InputError, suggest

# Some published domains write a variable as "? name".
_TOKEN = re.compile(r";[^\n]*|\n|[()]|\?[ \t]+(?=[^\W\d])[^\s();]+|[^\s();]+")
_LONGEST_QUOTE = 60


class Place(NamedTuple):
    source: str
    line: int
    column: int

    def __str__(self) -> str:
        return f"{self.source}, line {self.line}, column {self.column}"


class Word(str):
    """A token, in lower case."""

    place: Place


class Group(list["Word | Group"]):
    """What stands between two parentheses."""

    place: Place

    @property
    def head(self) -> str:
        """The first word, or "" if it starts with none."""
        return self[0] if self and isinstance(self[0], Word) else ""


Node = Word | Group


def read_lists(text: str, source: str) -> Group:
    """Everything in a file, as one group."""
    open_groups = [Group()]
    open_groups[0].place = Place(source, 1, 1)
    line, line_start = 1, 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        place = Place(source, line, match.start() - line_start + 1)
        if token == "\n":
            line, line_start = line + 1, match.end()
        elif token == ")":
            if len(open_groups) == 1:
                raise InputError(f"{place}: this ')' closes nothing")
            open_groups.pop()
        elif token[0] != ";":
            node = Group() if token == "(" else Word("".join(token.lower().split()))
            node.place = place
            open_groups[-1].append(node)
            if isinstance(node, Group):
                limits.enforce(len(open_groups), limits.NESTING_DEPTH, "nested lists", place)
                open_groups.append(node)
            elif not node.isprintable():
                raise refusal(node, f"{quoted(node)} holds a character that cannot be printed")
    if len(open_groups) > 1:
        raise refusal(open_groups[-1], "this '(' is never closed")
    return open_groups[0]


def refusal(node: Node, cause: str) -> InputError:
    return InputError(f"{node.place}: {cause}")


def unsupported(node: Node, what: str) -> InputError:
    return refusal(node, f"{what} is not supported")


def unknown(name: Word, noun: str, known: Iterable[str]) -> InputError:
    return refusal(name, f"unknown {noun} {quoted(name)}{suggest(name[:_LONGEST_QUOTE], known)}")


def quoted(node: Node) -> str:
    """A node as a message shows it."""
    text = node if isinstance(node, Word) else f"({node.head} ...)" if node else "()"
    return repr(text[:_LONGEST_QUOTE])


def word(node: Node, wanted: str) -> Word:
    if not isinstance(node, Word):
        raise refusal(node, f"expected {wanted}, not {quoted(node)}")
    return node


def group(node: Node, wanted: str) -> Group:
    if not isinstance(node, Group):
        raise refusal(node, f"expected {wanted} in parentheses, not {quoted(node)}")
    return node


def operands(node: Group, count: int) -> list[Node]:
    """What follows the head, which must be `count` things."""
    if len(node) != count + 1:
        wanted = f"{count} argument{'' if count == 1 else 's'}"
        raise refusal(node, f"{quoted(node[0])} takes {wanted}, not {len(node) - 1}")
    return node[1:]
