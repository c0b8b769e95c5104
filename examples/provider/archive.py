#!/usr/bin/env python3
"""A provider that shows a zip archive, and unpacks each file when it is first opened.

    forkfs mount lower view --provider 'examples/provider/archive.py photos.zip'
"""

import json
import shutil
import sys
import zipfile


def answer(**reply: object) -> None:
    sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")


def describe(archive: zipfile.ZipFile, entry: zipfile.Path) -> dict[str, object]:
    if entry.is_dir():
        return {"name": entry.name, "id": entry.at, "type": "directory"}
    size = archive.getinfo(entry.at).file_size
    return {"name": entry.name, "id": entry.at, "type": "file", "size": size}


def serve(archive: zipfile.ZipFile) -> None:
    for line in sys.stdin:
        request = json.loads(line)
        if request["op"] == "hello":
            answer(version=1)
        elif request["op"] == "list":
            entries = zipfile.Path(archive, request["id"]).iterdir()
            answer(entries=[describe(archive, entry) for entry in entries])
        elif request["op"] == "read":
            answer(size=archive.getinfo(request["id"]).file_size)
            with archive.open(request["id"]) as content:
                shutil.copyfileobj(content, sys.stdout.buffer)
        else:
            answer(error="unknown request")
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    serve(zipfile.ZipFile(sys.argv[1]))
