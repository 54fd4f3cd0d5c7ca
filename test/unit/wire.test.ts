import { randomBytes } from 'node:crypto';
import { Duplex, PassThrough } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CHUNK_BYTES, FLOW_WINDOW_BYTES } from '../../src/wire/wire-channel.ts';
import {
  encodeFrame,
  FrameDecoder,
  FrameType,
  MAX_PAYLOAD_BYTES,
  createResyncPadding,
  WireError,
} from '../../src/wire/frames.ts';
import { Requester } from '../../src/wire/requester.ts';
import { RequestError } from '../../src/wire/requests.ts';
import { Responder } from '../../src/wire/responder.ts';

const SEEDED = { seed: 20_260_728, numRuns: 300 };

const bytes = fc.uint8Array({ maxLength: 200 }).map((array) => Buffer.from(array));
// A payload may itself look like a frame, for example if a file in the room contains one.
const payload = fc.oneof(
  bytes,
  bytes.map((inner) => encodeFrame(FrameType.open, 1, inner)),
);
const frame = fc.record({ type: fc.integer({ min: 0, max: 255 }), channel: fc.nat(2 ** 32 - 1), payload });
const encode = ({ type, channel, payload }) => encodeFrame(type, channel, payload);
const toComparable = (frames) =>
  frames.map(({ type, channel, payload }) => [type, channel, payload.toString('hex')]);

function decode(mode, stream, sizes = [stream.length]) {
  const decoder = new FrameDecoder(mode);
  const frames = [];
  for (let at = 0, turn = 0; at < stream.length; turn++) {
    frames.push(...decoder.push(stream.subarray(at, (at += sizes[turn % sizes.length]))));
  }
  return frames;
}

describe('the frame decoder', () => {
  test('returns the same frames however the stream is chunked', () => {
    const sizes = fc.array(fc.integer({ min: 1, max: 300 }), { minLength: 1 });
    const property = fc.property(fc.array(frame), sizes, (frames, cuts) => {
      expect(toComparable(decode('fail', Buffer.concat(frames.map(encode)), cuts))).toEqual(
        toComparable(frames),
      );
    });
    fc.assert(property, SEEDED);
  });

  test('drops only the truncated frame when resync padding follows it', () => {
    const property = fc.property(frame, frame, frame, fc.nat(), (before, truncated, after, cut) => {
      const part = encode(truncated).subarray(0, cut % encode(truncated).length);
      expect(
        toComparable(
          decode('skip', Buffer.concat([encode(before), part, createResyncPadding(), encode(after)])),
        ),
      ).toEqual(toComparable([before, after]));
    });
    fc.assert(property, SEEDED);
  });

  test('recovers when the largest possible frame is truncated after its header', () => {
    const start = encodeFrame(FrameType.bytes, 1, Buffer.alloc(MAX_PAYLOAD_BYTES)).subarray(0, 11);
    expect(
      decode('skip', Buffer.concat([start, createResyncPadding(), encodeFrame(FrameType.end, 7)])),
    ).toMatchObject([{ channel: 7 }]);
  });

  test('either throws a WireError or returns frames that are in the stream, if the stream is corrupted', () => {
    let errors = 0;
    const property = fc.property(
      fc.array(frame, { minLength: 1 }),
      fc.nat(),
      fc.nat(255),
      (frames, at, value) => {
        const stream = Buffer.concat(frames.map(encode));
        stream[at % stream.length] = value;
        try {
          const decoded = Buffer.concat(decode('fail', stream).map(encode));
          expect(decoded.equals(stream.subarray(0, decoded.length))).toBe(true);
        } catch (error) {
          expect(error).toBeInstanceOf(WireError);
          errors++;
        }
      },
    );
    fc.assert(property, SEEDED);
    expect(errors).toBeGreaterThan(0);
  });

  test('refuses an oversized frame as soon as it has read the header', () => {
    const header = encodeFrame(FrameType.bytes, 1).subarray(0, 11);
    header.writeUInt32BE(MAX_PAYLOAD_BYTES + 1, 7);
    expect(() => decode('fail', header)).toThrow(WireError);
  });
});

/** Simulates roomd's stdin and stdout, which outlive each gateway's session, as they do in a container. */
function createMockRoomd(handleRequest) {
  const [input, output] = [new PassThrough(), new PassThrough()];
  new Responder(input, output, handleRequest);
  const attach = () => {
    const stream = new Duplex({
      read() {},
      write: (chunk, _, done) => void input.write(chunk, () => done()),
    });
    output.removeAllListeners('data').on('data', (chunk) => stream.push(chunk));
    return new Requester(stream, true);
  };
  return { input, output, attach };
}

describe('a session', () => {
  test('carries content in both directions, and reports a request’s error', async () => {
    const requester = createMockRoomd(async (kind, _, channel) => {
      if (kind === 'usage') throw new RequestError('not_found', 'No.');
      for await (const part of channel.content()) await channel.sendBytes(part);
      return {};
    }).attach();
    const content = randomBytes(3 * FLOW_WINDOW_BYTES + 1);
    const pendingRequest = requester.open('pack', {});
    void pendingRequest.sendContent(content).then(() => pendingRequest.end());
    const parts = [];
    for await (const part of pendingRequest.content()) parts.push(part);
    expect(Buffer.concat(parts).equals(content)).toBe(true);
    await expect(requester.open('usage', {}).reply).rejects.toMatchObject({
      code: 'not_found',
      message: 'No.',
    });
  });

  test('applies backpressure to a request whose content is not read, without blocking other requests', async () => {
    let sent = 0;
    const requester = createMockRoomd(async (kind, _, channel) => {
      for (; kind === 'pack'; sent += CHUNK_BYTES) await channel.sendBytes(Buffer.alloc(CHUNK_BYTES));
      return { diskBytes: 1 };
    }).attach();
    requester.open('pack', {});
    for (let turn = 0; turn < 20; turn++)
      expect(await requester.open('usage', {}).reply).toEqual({ diskBytes: 1 });
    expect(sent).toBe(FLOW_WINDOW_BYTES);
  });

  test('starts cleanly after a session that ended in the middle of a frame in both directions', async () => {
    const { input, output, attach } = createMockRoomd(async () => ({ diskBytes: 2 }));
    await attach().open('usage', {}).reply;
    input.write(encodeFrame(FrameType.open, 9, Buffer.alloc(5000, 1)).subarray(0, 100));
    output
      .pause()
      .write(encodeFrame(FrameType.reply, 1, Buffer.from('{"value":{"diskBytes":666}}')).subarray(3));
    const requester = attach();
    output.resume();
    expect(await requester.open('usage', {}).reply).toEqual({ diskBytes: 2 });
  });

  test('fails a read after a cancellation instead of ending the content early, even if the reply has arrived', async () => {
    const pendingRequest = createMockRoomd(async (_kind, _request, channel) =>
      channel.sendBytes(Buffer.from('unread')).then(() => ({})),
    )
      .attach()
      .open('read', {});
    await pendingRequest.reply;
    pendingRequest.cancel(new Error('given up'));
    await expect(pendingRequest.next()).rejects.toThrow('given up');
  });

  test('does not start a request that was cancelled before roomd read it', async () => {
    const receivedKinds = [];
    const requester = createMockRoomd(async (kind) => receivedKinds.push(kind) && { diskBytes: 0 }).attach();
    requester.open('run', {}).cancel(new Error('given up'));
    await requester.open('usage', {}).reply;
    expect(receivedKinds).toEqual(['usage']);
  });

  const json = (type, value) => encodeFrame(type, 1, Buffer.from(JSON.stringify(value)));
  test.each([
    [
      'more data than flow control allows',
      Array(20).fill(encodeFrame(FrameType.bytes, 1, Buffer.alloc(CHUNK_BYTES))),
      'pack',
    ],
    ['data for a request that expects none', [encodeFrame(FrameType.bytes, 1)]],
    [
      'a long list of invalid entries',
      [json(FrameType.reply, { value: { entries: Array(300_000).fill({}), truncated: false } })],
      'list',
    ],
    ['a flood of empty data frames', Array(5000).fill(encodeFrame(FrameType.bytes, 1)), 'pack'],
    [
      'flow-control credit that it does not owe',
      [encodeFrame(FrameType.credit, 1, Buffer.from([0, 255, 0, 0]))],
    ],
    ['a reply of the wrong shape', [json(FrameType.reply, { value: { diskBytes: 'many' } })]],
    [
      'an error with a code that roomd may not use',
      [json(FrameType.reply, { error: { code: 'rate_limited', message: '' } })],
    ],
    ['a reply that is not JSON', [encodeFrame(FrameType.reply, 1, Buffer.from('{'))]],
    ['a request of its own', [json(FrameType.open, {})]],
    ['a frame for another channel', [encodeFrame(FrameType.end, 2)]],
  ])('is closed if roomd sends %s', async (_, frames, kind = 'usage') => {
    const { output, attach } = createMockRoomd(() => new Promise(() => {}));
    const requester = attach();
    const { reply } = requester.open(kind, {});
    await nextTurn();
    output.write(Buffer.concat(frames));
    await expect(reply).rejects.toBeInstanceOf(WireError);
    expect(await requester.closed).toBeInstanceOf(WireError);
  });
});
