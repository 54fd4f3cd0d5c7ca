import { LRUCache } from 'lru-cache';
import { RE2JS } from 're2js';
import type { AlertRule } from '../../policy/policy.ts';
import type { StreamName } from '../../wire/requests.ts';
import type { Alert } from '../result.ts';
import { toPlainText } from './text-boundaries.ts';

const MAX_ALERTS = 50;
/** Only this many characters of a line are matched and reported. */
const MAX_LINE_LENGTH = 1024;
const NEWLINE = 0x0a;

const patterns = new LRUCache<string, RE2JS>({ max: 4096 });

export function getCompiledPattern(pattern: string): RE2JS {
  const compiled = patterns.get(pattern) ?? RE2JS.compile(pattern);
  patterns.set(pattern, compiled);
  return compiled;
}

/**
 * Finds the lines of an operation's output that match its tool's alert rules. The first matching rule sets the level.
 */
export class AlertScanner {
  /** The most recent alerts, oldest first. */
  readonly latest: Alert[] = [];
  count = 0;
  readonly #partialLines: Partial<Record<StreamName, Buffer>> = {};

  constructor(private readonly rules: AlertRule[]) {}

  scan(stream: StreamName, bytes: Buffer): void {
    if (this.rules.length === 0) return;
    const [first, last] = [bytes.indexOf(NEWLINE), bytes.lastIndexOf(NEWLINE)];
    this.#appendToLine(stream, bytes.subarray(0, first < 0 ? undefined : first));
    if (first < 0) return;
    this.endLine(stream);
    if (last > first)
      for (const line of toPlainText(bytes.subarray(first + 1, last)).split('\n')) this.#match(stream, line);
    if (last < bytes.length - 1) this.#appendToLine(stream, bytes.subarray(last + 1));
  }

  /** Matches the buffered partial line. Call it also at the end of a stream, and before a gap in the output. */
  endLine(stream: StreamName): void {
    const bytes = this.#partialLines[stream];
    this.#partialLines[stream] = undefined;
    if (bytes) this.#match(stream, toPlainText(bytes));
  }

  /**
   * Buffers 8 bytes per reported character: a character takes up to four, and a line may also hold terminal escape
   * codes.
   */
  #appendToLine(stream: StreamName, bytes: Buffer): void {
    const before = this.#partialLines[stream] ?? Buffer.alloc(0);
    this.#partialLines[stream] = Buffer.concat([
      before,
      bytes.subarray(0, 8 * MAX_LINE_LENGTH - before.length),
    ]);
  }

  #match(stream: StreamName, text: string): void {
    const line =
      text.length > MAX_LINE_LENGTH
        ? text.slice(0, MAX_LINE_LENGTH).replace(/[\uD800-\uDBFF]$/, '')
        : text.replace(/\r$/, '');
    const level = this.rules.find(({ pattern }) => getCompiledPattern(pattern).test(line))?.level;
    if (!level) return;
    this.count++;
    if (this.latest.push({ level, stream, line }) > MAX_ALERTS) this.latest.shift();
  }
}
