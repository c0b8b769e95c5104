// The Node driver of measure.py, which describes what a driver does.

import { writeFileSync } from "node:fs";
import { createInterface } from "node:readline";

import { commitMany, forkMany } from "forkfs";

for await (const line of createInterface({ input: process.stdin })) {
  const [count, size, round] = line.split(" ").map(Number);
  const text = String(round).padStart(4096);
  let spent = 0;
  for (let first = 0; first < count; first += size) {
    const batch = Array.from({ length: size }, (_, index) => String(first + index));
    spent -= performance.now();
    const forks = await forkMany(batch, "bench");
    spent += performance.now();
    for (const fork of forks) writeFileSync(fork.path, text);
    spent -= performance.now();
    await commitMany(batch, "bench");
    spent += performance.now();
  }
  console.log(spent / 1000);
}
