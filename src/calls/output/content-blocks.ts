/** Parses the output of a tool with `output: content`, which is a JSON array of MCP content blocks. */
import { z } from 'zod';
import type { ContentBlock } from '../result.ts';

const MAX_BLOCKS = 64;

const mimeType = z.string().max(256);
const mediaFields = { mimeType, data: z.base64() };
// This is a pattern because parsing a URL takes quadratic time in the length of its host.
const uri = z
  .string()
  .max(2048)
  .regex(/^[a-z][a-z\d+.-]*:\S+$/i);
const resourceFields = { uri, mimeType: mimeType.optional() };
const blocksSchema = z.array(
  z.discriminatedUnion('type', [
    z.object({ type: z.literal('text'), text: z.string() }),
    z.object({ type: z.literal('image'), ...mediaFields }),
    z.object({ type: z.literal('audio'), ...mediaFields }),
    z.object({
      type: z.literal('resource'),
      resource: z.union(
        [
          z.object({ ...resourceFields, text: z.string() }),
          z.object({ ...resourceFields, blob: z.base64() }),
        ],
        'it needs a "uri", and "text" or a "blob" in base64',
      ),
    }),
  ]),
);

/** Returns the content blocks, or an error message if the JSON is not a valid list of them. */
export function parseContentBlocks(json: unknown): ContentBlock[] | string {
  if (Array.isArray(json) && json.length > MAX_BLOCKS)
    return `The output has more than ${MAX_BLOCKS} blocks.`;
  const { data, error } = blocksSchema.safeParse(json);
  const { path = [], message = '' } = error?.issues[0] ?? {};
  return (
    data ??
    `The output is not a list of content blocks${path.length > 0 ? `, at ${path.join('.')}` : ''}: ${message}.`
  );
}
