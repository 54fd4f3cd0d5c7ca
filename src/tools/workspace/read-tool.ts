import { z } from 'zod';
import { findCharacterStart, findBoundaryBefore } from '../../calls/output/text-boundaries.ts';
import { Refusal } from '../../errors.ts';
import { MIB } from '../../util/quantities.ts';
import { defineBuiltInTool, READ_ONLY_HINTS, successResult } from '../define-tool.ts';
import { readFileContent, readFileRange } from './file-content.ts';
import { workspacePathSchema, type WorkspaceClient } from './workspace-client.ts';
import { isUtf8Text } from '../../util/mime-type.ts';

export const MAX_READ_BYTES = 8 * MIB;

export function createWorkspaceReadTool(workspace: WorkspaceClient) {
  return defineBuiltInTool({
    description:
      'Read a file in the workspace, whole or by lines. A long file is returned in pages: to continue, pass the ' +
      'result’s nextOffset as offset. Content that is not UTF-8 text is returned as base64.',
    input: {
      path: workspacePathSchema.describe('The file, relative to the workspace root.'),
      startLine: z.int().min(1).optional().describe('The first line to read, counted from 1.'),
      endLine: z.int().min(1).optional().describe('The last line to read.'),
      offset: z.int().min(0).optional().describe('The byte offset in the file to start at.'),
      maxBytes: z
        .int()
        .min(1)
        .max(MAX_READ_BYTES)
        .default(256 * 1024),
      encoding: z
        .enum(['utf8', 'base64'])
        .optional()
        .describe('By default, base64 is used only for content that is not text.'),
    },
    output: {
      path: 'string',
      content: 'string',
      encoding: 'string',
      size: 'integer',
      offset: 'integer',
      nextOffset: 'integer',
      truncated: 'boolean',
    },
    annotations: READ_ONLY_HINTS,
    async run({ encoding: requestedEncoding, ...request }, context) {
      const { path, startLine = 1, endLine = Infinity } = request;
      if (endLine < startLine) throw new Refusal('invalid_arguments', '"endLine" comes before "startLine".');
      const { range, bytes } = await workspace.streamWithDeadline(
        context,
        'read',
        request,
        async (pending) => {
          const range = await readFileRange(pending, request.maxBytes);
          const bytes = Buffer.allocUnsafe(range.end - range.start);
          let copiedBytes = 0;
          for await (const chunk of readFileContent(pending, bytes.length))
            copiedBytes += chunk.copy(bytes, copiedBytes);
          await pending.reply;
          return { range, bytes };
        },
      );

      // A page of text must start and end on a character boundary.
      const from = range.start > 0 ? findCharacterStart(bytes) : 0;
      const to = range.end < range.wanted ? findBoundaryBefore(bytes) || bytes.length : bytes.length;
      const text = bytes.subarray(from, to);
      const encoding = requestedEncoding ?? (from === 0 && isUtf8Text(text) ? 'utf8' : 'base64');
      const [offset, end] =
        encoding === 'utf8' ? [range.start + from, range.start + to] : [range.start, range.end];
      const content = context.redactor.redactText(
        encoding === 'utf8' ? text.toString() : bytes.toString('base64'),
      );
      const truncated = end < range.wanted;

      const notes = [
        encoding === 'base64' && `[${end - offset} bytes, in base64.]`,
        content === '' && (range.size === 0 ? '[The file is empty.]' : '[The file ends before that.]'),
        truncated && `[The file has ${range.size} bytes. Go on with offset ${end}.]`,
      ];
      const data = {
        path: context.redactor.redactText(path),
        content,
        encoding,
        size: range.size,
        offset,
        truncated,
        nextOffset: truncated ? end : undefined,
      };
      return successResult([content, ...notes].filter(Boolean).join('\n'), data);
    },
  });
}
