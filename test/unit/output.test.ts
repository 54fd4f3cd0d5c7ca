import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AlertScanner } from '../../src/calls/output/alert-scanner.ts';
import { OutputSpool } from '../../src/calls/output/output-spool.ts';
import { OutputPreview } from '../../src/calls/output/output-preview.ts';
import { OutputBuffer } from '../../src/roomd/commands/output-buffer.ts';
import { ByteWindow } from '../../src/wire/byte-window.ts';
import { WireError } from '../../src/wire/frames.ts';
import { KEPT_HEAD_BYTES, KEPT_TAIL_BYTES } from '../../src/wire/output-chunk.ts';

const SEEDED = { seed: 20_260_728, numRuns: 300 };
const ESCAPE_CODES = ['\x1b[1;31m', '\x1b[0m', '\x1b]0;title\x07', '\x1b]8;;link\x1b\\', '\x1b(B'];
const anyOutputParts = fc.array(fc.constantFrom('a', 'é', '€', '😀', '\n', ...ESCAPE_CODES), {
  maxLength: 300,
  size: 'max',
});
const stripEscapeCodes = (parts) => parts.filter((part) => !ESCAPE_CODES.includes(part)).join('');

test('a byte window holds the last bytes that were pushed to it', () => {
  const property = fc.property(
    fc.integer({ min: 1, max: 20 }),
    fc.array(fc.uint8Array({ maxLength: 30 })),
    (capacity, chunks) => {
      const window = new ByteWindow(capacity);
      for (const chunk of chunks) window.push(Buffer.from(chunk));
      expect(window.view()).toEqual(Buffer.concat(chunks).subarray(-capacity));
    },
  );
  fc.assert(property, SEEDED);
});

test('streamed text adds up to the full output without escape codes, however the output is chunked', () => {
  const property = fc.property(anyOutputParts, fc.integer({ min: 1, max: 9 }), (parts, step) => {
    const bytes = Buffer.from(parts.join(''));
    const preview = new OutputPreview(1024);
    let [text, offset] = ['', 0];
    for (let at = 0; at < bytes.length; at += step) {
      preview.add(at, bytes.subarray(at, at + step));
      const chunk = preview.readSince(offset);
      [text, offset] = [text + (chunk?.text ?? ''), chunk?.nextOffset ?? offset];
    }
    expect(text).toBe(stripEscapeCodes(parts));
  });
  fc.assert(property, SEEDED);
});

test('a result has the full output or its head and tail, without escape codes or broken characters', () => {
  const property = fc.property(anyOutputParts, fc.integer({ min: 40, max: 400 }), (parts, limit) => {
    const bytes = Buffer.from(parts.join(''));
    const preview = new OutputPreview(limit);
    preview.add(0, bytes);
    const { text, truncated } = preview.render(true);
    const [head, tail = ''] = text.split(/\n\[… \d+ bytes left out …\]\n/);
    expect(truncated).toBe(bytes.length > limit);
    expect(stripEscapeCodes(parts).startsWith(head) && stripEscapeCodes(parts).endsWith(tail)).toBe(true);
    expect(Buffer.byteLength(head + tail)).toBeLessThanOrEqual(limit);
  });
  fc.assert(property, SEEDED);
});

/** Writes 40 MiB of output, and passes roomd's buffer to the gateway only when the command would have to pause. */
function flood(gatewayIsAway) {
  const budget = { freeBytes: 2 ** 20, isGatewayAway: () => gatewayIsAway };
  const [buffer, spool] = [new OutputBuffer(budget), new OutputSpool('stdout')];
  const relay = () => {
    for (let chunk = buffer.peek(spool.received); chunk; chunk = buffer.peek(spool.received))
      spool.add(chunk.offset, chunk.bytes);
    while (spool.nextToStore) spool.markStored(spool.nextToStore);
    buffer.discardBefore(spool.stored);
  };
  let minFreeBytes = budget.freeBytes;
  while (buffer.totalBytes < 40 * 2 ** 20) {
    buffer.append(Buffer.alloc(60_001));
    minFreeBytes = Math.min(minFreeBytes, budget.freeBytes);
    if (buffer.shouldPause) relay();
  }
  buffer.commitTail();
  relay();
  buffer.discardBefore(Infinity);
  return {
    keptBytes: spool.size,
    complete: spool.received === buffer.totalBytes,
    minFreeBytes,
    freeBytes: budget.freeBytes,
  };
}

test('however slow the gateway is, exactly the head and the tail are kept, and roomd stays within its budget', () => {
  const { minFreeBytes, ...rest } = flood(false);
  expect(rest).toEqual({ keptBytes: KEPT_HEAD_BYTES + KEPT_TAIL_BYTES, complete: true, freeBytes: 2 ** 20 });
  expect(minFreeBytes).toBeGreaterThan(-60_001);
});

test('while the gateway is disconnected, the command is never paused, and the tail and whatever else fits are kept', () => {
  expect(flood(true)).toMatchObject({ keptBytes: 18 * 60_001 + KEPT_TAIL_BYTES, complete: true });
});

test('roomd cannot make the gateway keep overlapping or unlimited output', () => {
  const spool = new OutputSpool('stdout');
  spool.add(0, Buffer.alloc(10));
  expect(() => spool.add(5, Buffer.alloc(10))).toThrow(WireError);
  expect(() => spool.add(10, Buffer.alloc(KEPT_HEAD_BYTES + KEPT_TAIL_BYTES))).toThrow(WireError);
});

test('the alert scanner counts all matching lines, keeps the latest ones, and truncates long ones', () => {
  const alerts = new AlertScanner([{ pattern: '^bad', level: 'error' }]);
  alerts.scan('stdout', Buffer.from('bad\r\nnot bad\n'.repeat(60)));
  for (let turn = 0; turn < 100; turn++) alerts.scan('stderr', Buffer.from('bad€'.repeat(100)));
  alerts.endLine('stderr');
  expect([alerts.count, alerts.latest.length, alerts.latest[0].line]).toEqual([61, 50, 'bad']);
  expect(alerts.latest.at(-1).line).toBe('bad€'.repeat(256));
});
