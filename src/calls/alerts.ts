import { RE2JS } from 're2js';
import type { AlertRule } from '../policy/policy.ts';
import type { StreamName } from '../wire/requests.ts';
import type { Alert } from './result.ts';
import { cleanText, cutBefore } from './text.ts';

const MAX_KEPT = 50;
/** Of a longer line, only this much is matched and reported. */
const MAX_LINE = 1024;
const NEWLINE = 0x0a;

/** From the policy, which is bounded. */
const patterns = new Map<string, RE2JS>();

function compiled(pattern: string): RE2JS {
  const found = patterns.get(pattern) ?? RE2JS.compile(pattern);
  patterns.set(pattern, found);
  return found;
}

/** Finds the lines of an operation's output that match its tool's alerts. The first rule to match gives the level. */
export class Alerts {
  /** The latest, oldest first. */
  readonly kept: Alert[] = [];
  count = 0;
  readonly #unfinished: Partial<Record<StreamName, Buffer>> = {};

  constructor(private readonly rules: AlertRule[]) {}

  scan(stream: StreamName, bytes: Buffer): void {
    if (this.rules.length === 0) return;
    for (let start = 0; start < bytes.length;) {
      const newline = bytes.indexOf(NEWLINE, start);
      const part = bytes.subarray(start, newline < 0 ? undefined : newline).subarray(0, MAX_LINE);
      const before = this.#unfinished[stream];
      this.#unfinished[stream] =
        before || newline < 0 ? Buffer.concat(before ? [before, part] : [part]).subarray(0, MAX_LINE) : part;
      if (newline < 0) return;
      this.endLine(stream);
      start = newline + 1;
    }
  }

  /** Also for a last line without its newline, and for one that a gap in the output cuts short. */
  endLine(stream: StreamName): void {
    const bytes = this.#unfinished[stream];
    if (!bytes) return;
    this.#unfinished[stream] = undefined;
    const line = cleanText(bytes.length < MAX_LINE ? bytes : bytes.subarray(0, cutBefore(bytes))).replace(
      /\r$/,
      '',
    );
    const rule = this.rules.find(({ pattern }) => compiled(pattern).test(line));
    if (!rule) return;
    this.count++;
    if (this.kept.push({ level: rule.level, stream, line }) > MAX_KEPT) this.kept.shift();
  }
}
