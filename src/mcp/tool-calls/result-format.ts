/**
 * Applies a policy's `mcp.results`. With `text`, a result has no `structuredContent` and a tool has no `outputSchema`,
 * so that every client gives the model the text.
 */
import type { CallToolResult } from '@modelcontextprotocol/server';
import { STRUCTURED_RESULT_META_KEY } from '../../calls/result.ts';
import type { ToolDefinition } from '../../calls/tool.ts';
import type { Policy } from '../../policy/policy.ts';

/** Returns whether a request's `_meta` asks for `structuredContent` whatever the policy says, as a program would. */
export const asksForStructuredResult = (meta: Record<string, unknown> | undefined): boolean =>
  meta?.[STRUCTURED_RESULT_META_KEY] === true;

export function formatToolList(tools: ToolDefinition[], { resultFormat }: Policy): ToolDefinition[] {
  return resultFormat === 'text' ? tools.map((tool) => ({ ...tool, outputSchema: undefined })) : tools;
}

export function formatResult(result: CallToolResult, format: Policy['resultFormat']): CallToolResult {
  if (format !== 'text' || result.structuredContent === undefined) return result;
  const { structuredContent, ...rest } = result;
  if (rest.content.some(({ type }) => type === 'text')) return rest;
  // An upstream server may answer with structured content alone.
  return { ...rest, content: [{ type: 'text', text: JSON.stringify(structuredContent) }, ...rest.content] };
}
