"""Users' names as Modelica identifiers and strings, and back."""

import re
import string
from urllib.parse import quote, unquote

# Keywords, predefined classes and variables, and the names that a written model itself uses.
_RESERVED = frozenset(
    re.findall(
        r"\w+",
        """algorithm and annotation block break class connect connector constant constrainedby der
        discrete each else elseif elsewhen encapsulated end enumeration equation expandable extends
        external false final flow for function if import impure in initial inner input loop model
        not operator or outer output package parameter partial protected public pure record
        redeclare replaceable return stream then true type when while within Real Integer Boolean
        String Clock StateSelect AssertionLevel ExternalObject Connections time abs min sqrt smooth
        noEvent Modelica JaxresFluid system""",
    )
)
_QUOTABLE = " " + "".join(sorted(set(string.punctuation) - set("'\"\\%`")))


def identifier(name: str) -> str:
    """A name as it is where Modelica allows that, and otherwise in quotes.

    Quoted identifiers are ASCII, so other characters are percent-encoded, as in a URL.
    """
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name) and name not in _RESERVED:
        return name
    return f"'{quote(name, safe=_QUOTABLE)}'"


def plain_name(written: str) -> str:
    """The name that an identifier stands for."""
    if not re.fullmatch(r"'([^'\\]|\\.)+'", written):
        return written
    name = re.sub(r"""\\(['"?\\])""", r"\1", written[1:-1])
    try:
        return unquote(name, errors="strict")
    except UnicodeDecodeError:
        return name


def text(value: str) -> str:
    """A Modelica string, on one line."""
    printable = "".join(letter if letter.isprintable() else " " for letter in value)
    return '"' + printable.replace("\\", "\\\\").replace('"', '\\"') + '"'
