"""What countzoo tells the user: one error for bad input, one warning, and their wording helpers."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class InputError(ValueError):
    """The data, config or arguments cannot be used. The message says where, and what to do."""


class _WriteError(InputError):
    pass


class CountzooWarning(UserWarning):
    """Something that a reader of the results should know."""


FOR_INFORMATION = "(For information only.)"
IN_METHODS = f"The report's methods repeat this. {FOR_INFORMATION}"

_recorded: ContextVar[list[str] | None] = ContextVar("recorded_warnings", default=None)


def warn(message: str) -> None:
    """Warn the user, and keep the message for the fit that is being made."""
    recorded = _recorded.get()
    if recorded is not None:
        if message in recorded:
            return
        recorded.append(message)
    warnings.warn(message, CountzooWarning, stacklevel=2)


def inform(message: str) -> None:
    """As `warn`, for something that casts no doubt on the results. It does not affect the verdict."""
    warn(f"{message} {FOR_INFORMATION}")


def disclose(message: str) -> None:
    """As `inform`, for something that was done unasked. The report's methods paragraph repeats it."""
    warn(f"{message} {IN_METHODS}")


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect what `warn` is given, whatever the caller's warning filters are. Nested uses share a list."""
    messages = _recorded.get()
    if messages is None:
        messages = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a file that cannot be opened as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from None


@contextmanager
def located(place: str) -> Iterator[None]:
    """Tell bad input that is found in the block where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a full disk, or a folder that cannot be written, in plain words."""
    try:
        yield
    except (OSError, _WriteError) as error:
        # The outermost path is the one that the user gave; an inner one may be temporary.
        cause = error.__cause__ if isinstance(error, _WriteError) else error
        raise _WriteError(
            f"Cannot write to {path}: {getattr(cause, 'strerror', None) or cause}. What was there before is "
            "unchanged. Free some space, or choose another place."
        ) from cause


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message: 'a', 'b' and 5 more."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones, with the nearest of them."""
    valid = [str(choice) for choice in choices]
    by_case = {choice.casefold(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    hint = f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind}: {str(name)!r}.{hint} Valid choices: {listed(valid, 30) or 'none'}.")
