"""measure.py INSTALLED FILESYSTEM...: the figures of `run`, as rows of a table.

A driver reads lines of COUNT SIZE ROUND. For each it forks, edits and commits the files 0 to
COUNT - 1 in batches of SIZE, and prints the seconds that it spent in forkfs.
"""

import contextlib
import itertools
import os
import random
import statistics
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
LARGE = 10_000
# The plain protocol's cost for a file does not depend on their number.
SAMPLE = 200
# What each is called, its files, its batch size and its rounds.
WORKS = [("file by file", 20, 1, 40), ("batches of 500 files", 500, 500, 16)]
ROUNDS = itertools.count()


def project(directory: Path, count: int) -> Path:
    directory.mkdir()
    for number in range(count):
        (directory / str(number)).write_bytes(b"." * 4096)
    return directory


def verify(directory: Path, count: int, number: int) -> None:
    if any((directory / str(index)).read_bytes() != b"%4096d" % number for index in range(count)):
        sys.exit(f"error: round {number} did not commit every file of {directory}")


def show(work: str, figures: list[float], most: float, digits: int) -> None:
    low, median, high = statistics.quantiles(figures, n=4, method="inclusive")
    spread = f"{median:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"
    print(f"| {work} | {most} | {spread} {'met' if median <= most else '**missed**'} |", flush=True)


def time(driver: subprocess.Popen[str], directory: Path, count: int, size: int) -> float:
    assert driver.stdin and driver.stdout
    number = next(ROUNDS)
    os.sync()
    print(count, size, number, file=driver.stdin, flush=True)
    seconds = float(driver.stdout.readline())
    verify(directory, count, number)
    return seconds


def against_rust(installed: Path, root: Path) -> None:
    commands: dict[str, list[str | Path]] = {
        "Rust": [installed / "rust-driver"],
        "C": [installed / "c-driver"],
        "Python": [sys.executable, HERE / "driver.py"],
        "Node": ["node", installed / "driver.mjs"],
    }
    # One for all: where a directory's inodes lie makes more difference than the binding.
    directory = project(root / "calls", max(work[1] for work in WORKS))
    with contextlib.ExitStack() as stack:
        drivers, pipe = {}, subprocess.PIPE
        for name, command in commands.items():
            process = subprocess.Popen(command, cwd=directory, stdin=pipe, stdout=pipe, text=True)
            drivers[name] = stack.enter_context(process)
        for work, count, size, rounds in WORKS:
            # The first round warms up. No side always follows the same one.
            orders = [random.sample(list(drivers), len(drivers)) for _ in range(1 + rounds)]
            times = [
                {name: time(drivers[name], directory, count, size) for name in order}
                for order in orders
            ]
            rust = statistics.median(it["Rust"] for it in times) / count * 1000
            for name in list(drivers)[1:]:
                ratios = [it[name] / it["Rust"] for it in times[1:]]
                show(f"{root.name} | {name} / Rust ({rust:.2f} ms a file), {work}", ratios, 1.1, 2)


def job(way: str, directory: Path, count: int, number: int) -> list[float]:
    os.sync()
    command = [sys.executable, str(HERE / "job.py"), way, str(count), str(number)]
    figures = subprocess.check_output(command, cwd=directory).split()
    verify(directory, count, number)
    return [float(figure) for figure in figures]


def against_plain(root: Path) -> None:
    large, sample = project(root / "batch", LARGE), project(root / "plain", SAMPLE)
    rounds = [(job("batch", large, LARGE, n), job("plain", sample, SAMPLE, n)) for n in range(5)]
    ratios = [batch[0] / LARGE / (plain[0] / SAMPLE) for batch, plain in rounds]
    seconds = statistics.median(batch[0] for batch, _ in rounds)
    work = f"{root.name} | Python's batch of {LARGE:,}"
    show(f"{work} ({seconds:.1f} s) / plain protocol", ratios, 0.1, 3)
    show(f"{work}, MB added", [batch[1] for batch, _ in rounds], 40, 1)


if __name__ == "__main__":
    print("| on | work | at most | median (quartiles) |\n|---|---|---|---|")
    for filesystem in map(Path, sys.argv[2:]):
        against_rust(Path(sys.argv[1]), filesystem)
        against_plain(filesystem)
