"""What a user should know about a run that did not stop it."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from nvjax.tables.errors import TableWarning, listing

Severity = Literal["note", "warning"]


class Message(NamedTuple):
    """One line for the user. A note says what was done; a warning asks for a decision."""

    severity: Severity
    text: str


Tell = Callable[[Message], None]


def ignore(message: Message) -> None:
    """The `Tell` of work whose messages the user hears from elsewhere."""


def tell_notes(tell: Tell, texts: Iterable[str]) -> None:
    for text in texts:
        tell(Message("note", text))


def texts_of(messages: Iterable[Message], severity: Severity) -> tuple[str, ...]:
    """The texts of just the notes, or of just the warnings."""
    return tuple(message.text for message in messages if message.severity == severity)


def only_warnings(tell: Tell) -> Tell:
    """`tell`, deaf to notes."""

    def tell_warning(message: Message) -> None:
        if message.severity == "warning":
            tell(message)

    return tell_warning


def grouped(by_series: Sequence[tuple[str, Iterable[Message]]]) -> Iterator[Message]:
    """Each different message once, with the names of its series unless it is about them all."""
    names: dict[Message, list[str]] = {}
    for name, messages in by_series:
        for message in dict.fromkeys(messages):
            names.setdefault(message, []).append(name)
    for message, some in names.items():
        if len(some) == len(by_series):
            yield message
        else:
            count = f"{len(some)} series, " if len(some) > 1 else ""
            yield Message(message.severity, f"{count}{listing(some)}: {message.text}")


def warn_caller(messages: Iterable[Message]) -> None:
    """Raise a `TableWarning` for each message, at the line that called the public function."""
    for message in messages:
        warnings.warn(message.text, TableWarning, stacklevel=3)
