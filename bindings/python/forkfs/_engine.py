"""The way to the engine, and the settings that go with every request."""

import json
import logging
from typing import Any

from . import _errors, _native

logger = logging.getLogger("forkfs")
# Without a handler, logging prints warnings.
logger.addHandler(logging.NullHandler())

_TRANSACTIONS = ("commit", "undo", "restore")

# Each is replaced whole, so threads need no lock.
place: dict[str, object] = {}
mode = "agent"


def run(call: str, **fields: object) -> dict[str, Any]:
    request = {"call": call, "mode": mode, **place, **fields}
    may_wait = call in _TRANSACTIONS and request["mode"] != "agent"
    reply: dict[str, Any] = json.loads(_native.run(json.dumps(request), may_wait))
    for notice in reply["notices"]:
        logger.warning("%s", notice["message"], extra={"kind": notice["kind"]})
    if "error" in reply:
        raise _errors.from_reply(reply["error"])
    return reply
