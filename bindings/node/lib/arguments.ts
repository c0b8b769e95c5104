/** Checks of arguments. Each gives the value as a request spells it. */

import { fileURLToPath } from "node:url";

import { wrongType, wrongValue } from "./errors.js";

type Check = (value: unknown, name: string) => unknown;

export function text(value: unknown, name: string): string {
  if (typeof value !== "string") throw wrongType(name, "a string", value);
  if (value.includes("\0")) throw wrongValue(`${name} must be without NUL bytes`);
  // `fs` would write U+FFFD for one, and so reach another file.
  if (/\p{Surrogate}/u.test(value)) throw wrongValue(`${name} must be without lone surrogates`);
  return value;
}

export function path(value: unknown, name: string): unknown {
  if (value instanceof URL) return text(fileURLToPath(value), name);
  if (typeof value === "string") return text(value, name);
  if (!(value instanceof Uint8Array)) throw wrongType(name, "a string, Buffer or URL", value);
  if (value.includes(0)) throw wrongValue(`${name} must be without NUL bytes`);
  return { base64: Buffer.from(value).toString("base64") };
}

function list(check: Check): Check {
  return (values, name) => {
    if (!Array.isArray(values)) throw wrongType(name, "an array", values);
    return Array.from(values, (value) => check(value, `each of ${name}`));
  };
}

export const paths = list(path);

function flag(value: unknown, name: string): boolean {
  if (typeof value !== "boolean") throw wrongType(name, "a boolean", value);
  return value;
}

export function count(value: unknown, name: string): number {
  if (typeof value !== "number") throw wrongType(name, "a number", value);
  if (Number.isSafeInteger(value) && value >= 0) return value;
  throw wrongValue(`${name} must be a whole number from 0, not ${value}`);
}

function seconds(milliseconds: unknown, name: string): number {
  return count(typeof milliseconds === "number" ? Math.ceil(milliseconds) : milliseconds, name) / 1000;
}

export function mode(value: unknown, name: string): string {
  const word = text(value, name);
  if (["agent", "interactive", "force"].includes(word)) return word;
  throw wrongValue(`${name} must be 'agent', 'interactive' or 'force', not '${word}'`);
}

/** For each option that a call takes: its name in a request, and its check. */
export type Known = Record<string, [string, Check]>;

export const INIT: Known = {
  store: ["store", path],
  sync: ["no_sync", (value, name) => !flag(value, name)],
};
export const STORE: Known = { directory: ["directory", path] };
export const DISCARD: Known = { ...STORE, force: ["force", flag] };
export const FORK: Known = {
  parent: ["parent", text],
  at: ["at", path],
  exclude: ["exclude", list(text)],
  share: ["share", list(text)],
  method: ["method", text],
};
export const TRANSACTION: Known = {
  ...STORE,
  mode: ["mode", mode],
  timeout: ["timeout", seconds],
  overwrite: ["overwrite", flag],
  inPlace: ["in_place", flag],
  dryRun: ["dry_run", flag],
};
export const COMMIT: Known = {
  ...TRANSACTION,
  skipBusy: ["skip_busy", flag],
  merge: ["merge", flag],
  keep: ["keep", flag],
  only: ["only", list(text)],
};

/** An unknown option is refused: a misspelt `dryRun` would otherwise do real work. */
export function checked(options: unknown, known: Known): Record<string, unknown> {
  if (typeof options !== "object" || !options) throw wrongType("options", "an object", options);
  const fields: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined) continue;
    if (name === "signal") {
      if (!(value instanceof AbortSignal)) throw wrongType(name, "an AbortSignal", value);
    } else if (name === "onNotice") {
      if (typeof value !== "function") throw wrongType(name, "a function", value);
    } else {
      const option = Object.hasOwn(known, name) && known[name];
      if (!option) throw wrongValue(`this call has no option '${name}'`);
      fields[option[0]] = option[1](value, name);
    }
  }
  return fields;
}
