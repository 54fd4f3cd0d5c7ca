import type { CallToolResult, ContentBlock } from '@modelcontextprotocol/server';

/** What a request without the header of its revision is taken for. */
const UNNAMED = '2025-03-26';

function blockFor(revision: string, block: ContentBlock): ContentBlock {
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

/** A client rejects a whole result for one kind of content that came after its revision. */
export function forRevision(result: CallToolResult, revision = UNNAMED): CallToolResult {
  return { ...result, content: result.content.map((block) => blockFor(revision, block)) };
}
