import { z } from 'zod';
import type { OperationLookup } from '../calls/operation-lookup.ts';
import { characterStart, cleanText, cutBefore } from '../calls/text.ts';
import { MIB } from '../policy/quantities.ts';
import { STREAMS } from '../wire/requests.ts';
import { builtIn, READS, succeeded } from './built-in.ts';

export function operationOutput(lookup: OperationLookup) {
  return builtIn({
    description:
      'Read an operation’s output in pages: to continue, pass the result’s nextOffset as offset. ' +
      'The first 32 MiB and the last 256 KiB of each stream are kept.',
    input: {
      operationId: z.string(),
      stream: z.enum(STREAMS).default('stdout'),
      offset: z.int().min(0).default(0).describe('The byte offset in the stream to start at.'),
      maxBytes: z
        .int()
        .min(1024)
        .max(4 * MIB)
        .default(64 * 1024),
      encoding: z
        .enum(['utf8', 'base64'])
        .default('utf8')
        .describe('base64 returns the exact bytes, including terminal escape codes.'),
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
      const range = await lookup.read(found, stream, asked, maxBytes);
      // If no output exists at this offset, a running operation may still produce it. A finished one has dropped it.
      const {
        start = running ? asked : Math.max(asked, written),
        bytes = Buffer.alloc(0),
        endsAtGap = false,
      } = range ?? {};
      const end = start + bytes.length;
      const totalBytes = Math.max(written, range ? end : 0);

      // A page of text must start and end on a character boundary.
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
