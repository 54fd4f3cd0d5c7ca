import { z } from 'zod';
import type { OperationLookup } from '../calls/operation-lookup.ts';
import { characterStart, cleanText, cutBefore } from '../calls/text.ts';
import { MIB } from '../policy/quantities.ts';
import { STREAMS } from '../wire/requests.ts';
import { builtIn, READS, succeeded } from './built-in.ts';

export function operationOutput(lookup: OperationLookup) {
  return builtIn({
    description:
      'Read an operation’s output in parts: call again with the nextOffset of the result as offset. ' +
      'Of each stream, the first 32 MiB and the last 256 KiB are kept.',
    input: {
      operationId: z.string(),
      stream: z.enum(STREAMS).default('stdout'),
      offset: z.int().min(0).default(0).describe('The byte of the stream to start at.'),
      maxBytes: z
        .int()
        .min(1024)
        .max(4 * MIB)
        .default(64 * 1024),
      encoding: z
        .enum(['utf8', 'base64'])
        .default('utf8')
        .describe('base64 gives the exact bytes, terminal codes and all.'),
    },
    output: {
      operationId: 'string',
      operationStatus: 'string',
      stream: 'string',
      content: 'string',
      encoding: 'string',
      offset: 'integer',
      nextOffset: 'integer',
      skippedBytes: 'integer',
      totalBytes: 'integer',
      more: 'boolean',
    },
    annotations: READS,
    lane: 'control',
    async run({ operationId, stream, offset: asked, maxBytes, encoding }, { caller }) {
      const found = await lookup.find(caller, operationId);
      const { status, [`${stream}Bytes` as const]: written } = found.result();
      const running = status === 'running';
      const run = await lookup.read(found, stream, asked, maxBytes);
      // What a running operation has not kept yet may still come. What a finished one has not is gone.
      const {
        start = running ? asked : Math.max(asked, written),
        bytes = Buffer.alloc(0),
        endsAtGap = false,
      } = run ?? {};
      const end = start + bytes.length;
      const totalBytes = Math.max(written, run ? end : 0);

      const exact = encoding === 'base64';
      const from = exact || start === 0 ? 0 : characterStart(bytes);
      const to = exact || (!running && end === totalBytes) ? bytes.length : Math.max(from, cutBefore(bytes));
      const content = found.redactor.text(
        exact ? bytes.toString('base64') : cleanText(bytes.subarray(from, to)),
      );
      const nextOffset = endsAtGap || (!running && bytes.length < maxBytes) ? end : start + to;
      const more = running
        ? (bytes.length === maxBytes && end < totalBytes) || endsAtGap
        : nextOffset < totalBytes;

      const skippedBytes = start - asked;
      const lines = [
        skippedBytes > 0 && `[${skippedBytes} bytes were not kept.]`,
        content,
        (more || running) &&
          `[${totalBytes} bytes${running ? ' so far' : ''}. Go on with offset ${nextOffset}.]`,
      ];
      const page = { content, encoding, offset: start, nextOffset, skippedBytes, totalBytes, more };
      const text = lines.filter(Boolean).join('\n') || '[There is no more output.]';
      return succeeded(text, { operationId, operationStatus: status, stream, ...page });
    },
  });
}
