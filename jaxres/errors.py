"""The errors that users see, and helpers that word them."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class JaxresError(Exception):
    """A failure with a message that is meant for the user. Exit status 1."""


class InputError(JaxresError, ValueError):
    """Bad input. The message names the file, the place and the cause. Exit status 2."""


class InputWarning(UserWarning):
    """Input that is valid, but may not be what was meant. Commands print it as a note."""


class ConvergenceError(JaxresError):
    """A model gave no answer for some cases. Exit status 1."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its nearest known one, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f"; did you mean {by_lower_case[close[0]]!r}?" if close else ""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise JaxresError(
            f"{module} is not installed: add the '{extra}' extra, "
            f"with pip install '.[{extra}]' in the jaxres folder"
        ) from error
