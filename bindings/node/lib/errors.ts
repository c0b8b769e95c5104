import type { Conflict, Path } from "./types.js";

export interface Failure {
  message: string;
  kind: string;
  code: string;
  errno: number;
  hint: string | null;
  paths: Path[];
  conflicts: Conflict[];
}

/** A failure or a refusal. Bases and forks are as they were, unless it says otherwise. */
export class ForkfsError extends Error {
  override readonly name = "ForkfsError";
  /** `EBUSY` for a file in use, `ESTALE` for a conflict, `ENOENT` for no such fork, and so on. */
  readonly code: string;
  /** Negative, as in Node's own errors. */
  readonly errno: number;
  /** As in `forkfs --json`. */
  readonly kind: string;
  /** The way out. */
  readonly hint: string | null;
  /** What it is about. For `EBUSY`, `holders(error.paths)` says who has them. */
  readonly paths: Path[];
  readonly conflicts: Conflict[];

  constructor(failure: Failure) {
    super(failure.hint ? `${failure.message}; ${failure.hint}` : failure.message);
    this.code = failure.code;
    this.errno = -failure.errno;
    this.kind = failure.kind;
    this.hint = failure.hint;
    this.paths = failure.paths;
    this.conflicts = failure.conflicts;
  }
}

/** As `fs/promises` rejects. */
export function aborted(signal: AbortSignal | undefined): Error {
  const error = new Error("The operation was aborted", { cause: signal?.reason });
  return Object.assign(error, { name: "AbortError", code: "ABORT_ERR" });
}

export function wrongType(name: string, expected: string, value: unknown): TypeError {
  const message = `${name} must be ${expected}, not ${value === null ? "null" : typeof value}`;
  return Object.assign(new TypeError(message), { code: "ERR_INVALID_ARG_TYPE" });
}

export function wrongValue(message: string): TypeError {
  return Object.assign(new TypeError(message), { code: "ERR_INVALID_ARG_VALUE" });
}
