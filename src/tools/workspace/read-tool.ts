import { z } from 'zod';
import { Refusal } from '../../errors.ts';
import { MIB } from '../../util/quantities.ts';
import { defineBuiltInTool, READ_ONLY_HINTS } from '../define-tool.ts';
import { readFileContent, readFileRange } from './file-content.ts';
import { resultWithNotes } from './result-with-notes.ts';
import { decodePage } from './text-page.ts';
import { workspacePathSchema, type WorkspaceClient } from './workspace-client.ts';

export const MAX_READ_BYTES = 8 * MIB;

export function createWorkspaceReadTool(workspace: WorkspaceClient) {
  return defineBuiltInTool({
    description:
      'Read a file in the workspace, whole or by lines. A long file is returned in pages: to continue, pass the ' +
      'result’s nextOffset as offset. Content that is not text is returned as base64.',
    input: {
      path: workspacePathSchema.describe('The file, relative to the workspace root.'),
      startLine: z.int().min(1).optional().describe('The first line to read, counted from 1.'),
      endLine: z.int().min(1).optional().describe('The last line to read.'),
      offset: z.int().min(0).optional().describe('The byte offset in the file to start at.'),
      maxBytes: z
        .int()
        .min(1)
        .max(MAX_READ_BYTES)
        .default(256 * 1024)
        .describe('The size of a page.'),
      wholeLines: z
        .boolean()
        .default(false)
        .describe('End a page at the end of a line, unless one line is longer than the page.'),
      encoding: z
        .enum(['utf8', 'base64'])
        .optional()
        .describe('base64 gives the exact bytes. By default, it is used only for content that is not text.'),
    },
    output: {
      path: 'string',
      content: 'string',
      encoding: 'string',
      fileEncoding: 'string',
      size: 'integer',
      offset: 'integer',
      nextOffset: 'integer',
      truncated: 'boolean',
    },
    annotations: READ_ONLY_HINTS,
    async run({ encoding: requestedEncoding, wholeLines, ...request }, context) {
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

      const decoded =
        requestedEncoding === 'base64'
          ? undefined
          : decodePage(bytes, range, { maxBytes: request.maxBytes, wholeLines });
      const page = requestedEncoding === 'utf8' || decoded?.isText ? decoded : undefined;
      const { start, end } = page ?? range;
      const content = context.redactor.redactText(page?.text ?? bytes.toString('base64'));
      const fileEncoding = page && range.encoding !== 'utf-8' ? range.encoding : undefined;
      const truncated = end < range.wanted;
      const sameEndLine = request.endLine === undefined ? '' : ` and endLine ${request.endLine}`;

      const notes = [
        !page && `${end - start} bytes, in base64.`,
        fileEncoding && `Decoded as ${fileEncoding}. workspace_edit keeps that encoding.`,
        content === '' && !truncated && (start === 0 ? 'The file is empty.' : 'The file ends before that.'),
        truncated && `The file has ${range.size} bytes. Go on with offset ${end}${sameEndLine}.`,
      ];
      // The content comes last, so that the way to continue survives if a client cuts off the result.
      return resultWithNotes(content, notes, {
        path: context.redactor.redactText(path),
        encoding: page ? 'utf8' : 'base64',
        fileEncoding,
        size: range.size,
        offset: start,
        truncated,
        nextOffset: truncated ? end : undefined,
        content,
      });
    },
  });
}
