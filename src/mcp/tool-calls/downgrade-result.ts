import type { CallToolResult, ContentBlock } from '@modelcontextprotocol/server';

/** The revision that is assumed when a request has no `MCP-Protocol-Version` header. */
const DEFAULT_REVISION = '2025-03-26';

function downgradeBlock(revision: string, block: ContentBlock): ContentBlock {
  if (block.type === 'resource_link' && revision < '2025-06-18') {
    const { name, uri, description } = block;
    return { type: 'text', text: `${name}: ${uri}${description ? `\n${description}` : ''}` };
  }
  if (block.type === 'audio' && revision < '2025-03-26')
    return {
      type: 'resource',
      resource: { uri: 'warroom:///audio', mimeType: block.mimeType, blob: block.data },
    };
  return block;
}

/**
 * Converts content types that are newer than the client's MCP revision to older ones. A client rejects the whole
 * result if it contains a single content type that the client does not know.
 */
export function downgradeResult(result: CallToolResult, revision = DEFAULT_REVISION): CallToolResult {
  return { ...result, content: result.content.map((block) => downgradeBlock(revision, block)) };
}
