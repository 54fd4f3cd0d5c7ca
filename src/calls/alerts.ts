import { LRUCache } from 'lru-cache';
import { RE2JS } from 're2js';
import type { AlertRule } from '../policy/policy.ts';
import type { StreamName } from '../wire/requests.ts';
import type { Alert } from './result.ts';
import { cleanText } from './text.ts';

const MAX_KEPT = 50;
/** Only this many characters of a line are matched and reported. */
const MAX_LINE = 1024;
const NEWLINE = 0x0a;

const patterns = new LRUCache<string, RE2JS>({ max: 4096 });

export function compiledPattern(pattern: string): RE2JS {
  const found = patterns.get(pattern) ?? RE2JS.compile(pattern);
  patterns.set(pattern, found);
  return found;
}

/**
 * Finds the lines of an operation's output that match its tool's alert rules. The first matching rule sets the level.
 */
export class Alerts {
  /** The most recent alerts, oldest first. */
  readonly kept: Alert[] = [];
  count = 0;
  readonly #unfinished: Partial<Record<StreamName, Buffer>> = {};

  constructor(private readonly rules: AlertRule[]) {}

  scan(stream: StreamName, bytes: Buffer): void {
    if (this.rules.length === 0) return;
    const [first, last] = [bytes.indexOf(NEWLINE), bytes.lastIndexOf(NEWLINE)];
    this.#extend(stream, bytes.subarray(0, first < 0 ? undefined : first));
    if (first < 0) return;
    this.endLine(stream);
    if (last > first)
      for (const line of cleanText(bytes.subarray(first + 1, last)).split('\n')) this.#match(stream, line);
    if (last < bytes.length - 1) this.#extend(stream, bytes.subarray(last + 1));
  }

  /** Matches the buffered partial line. Call it also at the end of a stream, and before a gap in the output. */
  endLine(stream: StreamName): void {
    const bytes = this.#unfinished[stream];
    this.#unfinished[stream] = undefined;
    if (bytes) this.#match(stream, cleanText(bytes));
  }

  /**
   * Buffers 8 bytes per reported character: a character takes up to four, and a line may also hold terminal escape
   * codes.
   */
  #extend(stream: StreamName, bytes: Buffer): void {
    const before = this.#unfinished[stream] ?? Buffer.alloc(0);
    this.#unfinished[stream] = Buffer.concat([before, bytes.subarray(0, 8 * MAX_LINE - before.length)]);
  }

  #match(stream: StreamName, text: string): void {
    const line =
      text.length > MAX_LINE
        ? text.slice(0, MAX_LINE).replace(/[\uD800-\uDBFF]$/, '')
        : text.replace(/\r$/, '');
    const level = this.rules.find(({ pattern }) => compiledPattern(pattern).test(line))?.level;
    if (!level) return;
    this.count++;
    if (this.kept.push({ level, stream, line }) > MAX_KEPT) this.kept.shift();
  }
}
