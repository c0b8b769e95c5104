"""The Python driver of measure.py, which describes what a driver does."""

import sys
from time import perf_counter

import forkfs


def cycle(batch: list[str], text: bytes) -> float:
    start = perf_counter()
    forks = forkfs.fork_many(batch, "bench")
    spent = perf_counter() - start
    for fork in forks:
        fork.path.write_bytes(text)
    start = perf_counter()
    forkfs.commit_many(batch, "bench")
    return spent + perf_counter() - start


for line in sys.stdin:
    count, size, number = map(int, line.split())
    batches = ([str(first + index) for index in range(size)] for first in range(0, count, size))
    print(sum(cycle(batch, b"%4096d" % number) for batch in batches), flush=True)
