#!/usr/bin/env python3
"""Types a few commands into a real terminal, and draws what appeared on it.

    docs/session.py target/release >docs/session.svg
"""

import html
import os
import pty
import re
import subprocess
import sys
import tempfile
from pathlib import Path

COMMANDS = [
    "forkfs fork app.conf pool.conf tune | xargs sed -i 's/= 4$/= 16/'",
    "forkfs diff tune --stat",
    "tail -f pool.conf >/dev/null &",
    "forkfs commit tune",
    "kill $!",
    "forkfs commit tune",
    "grep -h = app.conf pool.conf",
    "forkfs undo",
]
COLOURS = {"31": "#ff7b72", "32": "#7ee787", "33": "#e3b341", "36": "#79c0ff", "2": "#8b949e"}
COLUMNS, CELL_WIDTH, CELL_HEIGHT, MARGIN = 72, 8.5, 20, 14


def record(programs: Path, directory: str) -> str:
    script = "".join(f"printf '\\033[2m$\\033[0m %s\\n' \"${{{index}}}\"; {command}\nsleep 0.2\n" for index, command in enumerate(COMMANDS, 1))
    environment = {"PATH": f"{programs}:/usr/bin:/bin", "HOME": directory, "TERM": "xterm", "PAGER": "cat"}
    screen, terminal = pty.openpty()
    arguments = ["sh", "-c", script, "sh", *COMMANDS]
    subprocess.run(arguments, cwd=directory, env=environment, stdin=terminal, stdout=terminal, stderr=terminal, check=True)
    return os.read(screen, 1 << 16).decode().replace("\r\n", "\n")


def spans(line: str) -> str:
    drawn, style = "", ""
    for index, piece in enumerate(re.split(r"\x1b\[([0-9;]*)m", line)):
        if index % 2 == 0:
            drawn += f"<tspan{style}>{html.escape(piece)}</tspan>" if piece else ""
            continue
        for code in piece.split(";"):
            if code in ("", "0"):
                style = ""
            elif code == "1" and "weight" not in style:
                style += ' font-weight="bold"'
            elif code in COLOURS and "fill" not in style:
                style += f' fill="{COLOURS[code]}"'
    return drawn


def draw(lines: list[str]) -> str:
    width, height = COLUMNS * CELL_WIDTH + 2 * MARGIN, len(lines) * CELL_HEIGHT + 2 * MARGIN
    rows = (f'<text x="{MARGIN}" y="{MARGIN + (row + 0.75) * CELL_HEIGHT:g}" xml:space="preserve">{spans(line)}</text>' for row, line in enumerate(lines))
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:g}" height="{height}" font-family="monospace" font-size="14" fill="#e6edf3">'
    return "\n".join([head, '<rect width="100%" height="100%" rx="8" fill="#0d1117"/>', *rows, "</svg>"])


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "app.conf").write_text("workers = 4\n")
        Path(directory, "pool.conf").write_text("connections = 4\n")
        print(draw(record(Path(sys.argv[1]).resolve(), directory).splitlines()))


if __name__ == "__main__":
    main()
