/** Parses and prints a tool's result for `warroom call`. */
import type { CallToolResult } from '@modelcontextprotocol/client';
import { z } from 'zod';
import { UPSTREAM_RESULT_META_KEY } from '../../calls/result.ts';

/** The exit code for a failure that did not come from the command itself. `docker run` uses the same code. */
export const WARROOM_FAILURE_EXIT_CODE = 125;

const toolResultSchema = z.object({
  content: z.array(
    z.object({
      text: z.string().optional(),
      data: z.string().optional(),
      resource: z.object({ text: z.string().optional(), blob: z.string().optional() }).optional(),
    }),
  ),
  structuredContent: z.looseObject({
    status: z.string(),
    code: z.string().optional(),
    message: z.string().optional(),
    operationId: z.string().optional(),
    tool: z.string().optional(),
    exitCode: z.number().nullish(),
    signal: z.string().nullish(),
    hints: z.array(z.string()).optional(),
  }),
});

export type ParsedToolResult = z.infer<typeof toolResultSchema>;

/** Parses an MCP result. A result from an upstream MCP server has no Warroom status, so one is derived for it. */
export function parseToolResult(result: CallToolResult): ParsedToolResult {
  if (!result._meta?.[UPSTREAM_RESULT_META_KEY]) return toolResultSchema.parse(result);
  const content = toolResultSchema.shape.content.parse(result.content);
  if (!result.isError) return { content, structuredContent: { status: 'succeeded' } };
  return {
    content: [],
    structuredContent: { status: 'failed', message: content.flatMap(({ text }) => text ?? []).join('\n') },
  };
}

/** Prints the result, except for a command's output, which `OutputPrinter` prints. Returns the exit code. */
export function printResult({ content, structuredContent }: ParsedToolResult): number {
  const { status, code, message, exitCode, signal, tool, hints = [] } = structuredContent;
  // Skip the first block if it is a duplicate: an operation's repeats its output, and a failure's repeats its message.
  const shouldPrintFirstBlock = tool === undefined && status === 'succeeded';
  for (const { text, data, resource } of shouldPrintFirstBlock ? content : content.slice(1)) {
    const bytes = Buffer.from(data ?? resource?.blob ?? '', 'base64');
    process.stdout.write(text?.replace(/(?<!\n)$/, '\n') ?? resource?.text ?? bytes);
  }
  const reason = message ?? (signal && `The command was killed by ${signal}.`);
  if (reason) console.error(`warroom: ${code ?? status}: ${reason}`);
  for (const hint of hints) console.error(`warroom: hint: ${hint}`);
  return status === 'succeeded' || status === 'running' ? 0 : exitCode || WARROOM_FAILURE_EXIT_CODE;
}
