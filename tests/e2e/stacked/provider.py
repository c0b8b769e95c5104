"""Serves the directory `source`, and notes each request in `requests`.

While the file `trouble` exists, a file misbehaves as its name says.
"""

import json
import os
import sys
import time

out = sys.stdout.buffer


def answer(**reply):
    out.write(json.dumps(reply).encode() + b"\n")


def describe(entry):
    if entry.is_symlink():
        return {"name": entry.name, "type": "symlink", "target": os.readlink(entry)}
    status = entry.stat()
    kind = "directory" if entry.is_dir() else "file"
    return {"name": entry.name, "type": kind, "size": status.st_size, "mode": status.st_mode}


def listing(path):
    entries = [describe(entry) for entry in os.scandir(path)]
    if path.endswith("odd"):
        names = ["..", ".", "", "../escaped", "a/b", "a\0", ".forkfs", "n" * 300]
        entries += [{"name": name, "type": "file", "size": 1} for name in names]
        entries += [{"name": "sizeless", "type": "file"}, {"name": "fine", "type": "directory"}, 7]
        entries += [{"name": {"base64": "/w=="}, "type": "file", "size": 0}]
    return entries


def send(path):
    with open(path, "rb") as file:
        content = file.read()
    trouble = os.path.basename(path) if os.path.exists("trouble") else None
    if trouble == "fails":
        return answer(error="no")
    answer(size=len(content) + (trouble == "lies"))
    out.write(content[: len(content) // 2])
    out.flush()
    if trouble == "dies":
        sys.exit(1)
    while trouble == "hangs" and os.path.exists("trouble"):
        time.sleep(0.01)
    out.write(content[len(content) // 2 :])


for line in sys.stdin:
    request = json.loads(line)
    with open("requests", "a") as requests:
        print(*request.values(), file=requests)
    if request["op"] == "hello":
        answer(version=1, events=["create", "modify", "rename", "delete"])
    elif request["op"] == "list":
        answer(entries=listing("source/" + request["id"]))
    elif request["op"] == "read":
        send("source/" + request["id"])
    else:
        answer(allow="precious" not in request["path"])
    out.flush()
