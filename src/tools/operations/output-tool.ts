import { z } from 'zod';
import type { OperationLookup } from '../../calls/operations/operation-lookup.ts';
import { findCharacterStart, toPlainText, findBoundaryBefore } from '../../calls/output/text-boundaries.ts';
import { MIB } from '../../util/quantities.ts';
import { STREAM_NAMES } from '../../wire/requests.ts';
import { defineBuiltInTool, READ_ONLY_HINTS, successResult } from '../define-tool.ts';

export function createOperationOutputTool(lookup: OperationLookup) {
  return defineBuiltInTool({
    description:
      'Read an operation’s output in pages: to continue, pass the result’s nextOffset as offset. ' +
      'The first 32 MiB and the last 256 KiB of each stream are kept.',
    input: {
      operationId: z.string(),
      stream: z.enum(STREAM_NAMES).default('stdout'),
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
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    async run({ operationId, stream, offset: requestedOffset, maxBytes, encoding }, { caller }) {
      const handle = await lookup.find(caller, operationId);
      const { status, [`${stream}Bytes` as const]: writtenBytes } = handle.result();
      const isRunning = status === 'running';
      const range = await lookup.readOutput(handle, stream, requestedOffset, maxBytes);
      // If no output exists at this offset, a running operation may still produce it. A finished one has dropped it.
      const {
        start = isRunning ? requestedOffset : Math.max(requestedOffset, writtenBytes),
        bytes = Buffer.alloc(0),
        endsAtGap = false,
      } = range ?? {};
      const end = start + bytes.length;
      const totalBytes = Math.max(writtenBytes, range ? end : 0);

      // A page of text must start and end on a character boundary.
      const isBase64 = encoding === 'base64';
      const from = isBase64 || start === 0 ? 0 : findCharacterStart(bytes);
      const to =
        isBase64 || (!isRunning && end === totalBytes)
          ? bytes.length
          : Math.max(from, findBoundaryBefore(bytes));
      const content = handle.redactor.redactText(
        isBase64 ? bytes.toString('base64') : toPlainText(bytes.subarray(from, to)),
      );
      const nextOffset = endsAtGap || (!isRunning && bytes.length < maxBytes) ? end : start + to;
      const more = isRunning
        ? (bytes.length === maxBytes && end < totalBytes) || endsAtGap
        : nextOffset < totalBytes;

      const skippedBytes = start - requestedOffset;
      const notes = [
        skippedBytes > 0 && `${skippedBytes} bytes were not kept.`,
        (more || isRunning) &&
          `${totalBytes} bytes${isRunning ? ' so far' : ''}. Go on with offset ${nextOffset}.`,
      ];
      const [before, after] = notes.map((note) => note && `[${note}]`);
      const text = [before, content, after].filter(Boolean).join('\n') || '[There is no more output.]';
      const page = { encoding, offset: start, nextOffset, skippedBytes, totalBytes, more, content };
      return successResult(text, {
        ...(notes.some(Boolean) && { notes: notes.filter(Boolean) }),
        operationId,
        operationStatus: status,
        stream,
        ...page,
      });
    },
  });
}
