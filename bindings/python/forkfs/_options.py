"""The arguments that calls take, and their checks."""

import base64
import enum
import operator
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeAlias, TypedDict

AnyPath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]


class CommitMode(str, enum.Enum):
    """What a commit does when a file is in use."""

    AGENT = "agent"
    """Refuse at once."""
    INTERACTIVE = "interactive"
    """Wait up to 45 s, then refuse."""
    FORCE = "force"
    """Wait up to 5 s, then go on. Open descriptors keep the old file."""


AnyMode: TypeAlias = CommitMode | Literal["agent", "interactive", "force"]


class ForkOptions(TypedDict, total=False):
    parent: str | None
    at: AnyPath | None
    exclude: Iterable[str]
    share: Iterable[str]
    method: Literal["auto", "snapshot", "lazy", "reflink", "copy"]


class TransactionOptions(TypedDict, total=False):
    mode: AnyMode | None
    timeout: float | None
    overwrite: bool
    in_place: bool
    dry_run: bool


class CommitOptions(TransactionOptions, total=False):
    skip_busy: bool
    merge: bool
    keep: bool
    only: Iterable[str]


class ForkedOptions(ForkOptions, CommitOptions, total=False):
    pass


def path(value: AnyPath) -> object:
    if isinstance(value, str) and value.isascii():
        return value
    raw = os.fsencode(value)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(raw).decode()}


def paths(values: Iterable[AnyPath]) -> list[object]:
    return [path(value) for value in several(values)]


def several(values: Iterable[Any]) -> Iterable[Any]:
    # A string is iterable too, and each of its letters would pass for an item.
    if isinstance(values, (str, bytes)):
        raise TypeError(f"expected a list, not {type(values).__name__}")
    return values


def text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"expected str, not {type(value).__name__}")
    return value.encode().decode()


def texts(values: Iterable[str]) -> list[str]:
    return [text(value) for value in several(values)]


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"expected bool, not {type(value).__name__}")
    return value


def number(value: int) -> int:
    if not 0 <= operator.index(value) < 2**63:
        raise ValueError(f"expected a number from 0 to 2**63 - 1, not {value}")
    return operator.index(value)


def seconds(value: object) -> float:
    if not isinstance(value, (int, float)):
        raise TypeError(f"expected a number of seconds, not {type(value).__name__}")
    if not 0 <= value < float("inf"):
        raise ValueError(f"expected a number of seconds from 0, not {value}")
    return float(value)


def mode(value: object) -> str:
    return CommitMode(text(value)).value


_CHECKS: dict[str, Callable[[Any], object]] = {
    "at": path,
    "exclude": texts,
    "method": text,
    "mode": mode,
    "only": texts,
    "parent": text,
    "share": texts,
    "timeout": seconds,
}


def checked(options: Mapping[str, object], known: type) -> dict[str, object]:
    """The options as a request spells them. `known` is the TypedDict of those that it takes."""
    fields = {}
    for name, value in options.items():
        if name not in known.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
        if value is not None:
            try:
                fields[name] = _CHECKS.get(name, flag)(value)
            except TypeError as error:
                raise TypeError(f"{name}: {error}") from None
    return fields
