"""The way to the engine, and the settings that go with every request."""

import json
import logging
from collections.abc import Callable
from typing import Any

from . import _errors, _native, _reports

logger = logging.getLogger("forkfs")
# Without a handler, logging prints warnings.
logger.addHandler(logging.NullHandler())

_TRANSACTIONS = ("commit", "undo", "restore")
_PARSERS: dict[str, Callable[[str], Any]] = {
    "fork": json.JSONDecoder(object_hook=_reports.as_fork).decode
}

# Each is replaced whole, so threads need no lock.
place: dict[str, object] = {}
mode = "agent"


def run(call: str, **fields: object) -> dict[str, Any]:
    request = {"call": call, "mode": mode, **place, **fields}
    may_wait = call in _TRANSACTIONS and request["mode"] != "agent"
    text = _native.run(json.dumps(request), may_wait)
    reply: dict[str, Any] = _PARSERS.get(call, json.loads)(text)
    for notice in reply["notices"]:
        logger.warning("%s", notice["message"], extra={"kind": notice["kind"]})
    if "error" in reply:
        raise _errors.from_reply(reply["error"])
    return reply
