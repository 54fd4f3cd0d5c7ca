/** Output that is a JSON list of MCP's content blocks. */
import { z } from 'zod';
import type { Attachment } from './result.ts';

const MAX_BLOCKS = 64;

const mimeType = z.string().max(256);
const media = { mimeType, data: z.base64() };
// Parsing a URL takes quadratic time in the length of its host.
const uri = z
  .string()
  .max(2048)
  .regex(/^[a-z][a-z\d+.-]*:\S+$/i);
const place = { uri, mimeType: mimeType.optional() };
const blocks = z.array(
  z.discriminatedUnion('type', [
    z.object({ type: z.literal('text'), text: z.string() }),
    z.object({ type: z.literal('image'), ...media }),
    z.object({ type: z.literal('audio'), ...media }),
    z.object({
      type: z.literal('resource'),
      resource: z.union(
        [z.object({ ...place, text: z.string() }), z.object({ ...place, blob: z.base64() })],
        'it needs a "uri", and "text" or a "blob" in base64',
      ),
    }),
  ]),
);

/** The blocks, or why there are none. */
export function attachmentsIn(json: unknown): Attachment[] | string {
  if (Array.isArray(json) && json.length > MAX_BLOCKS)
    return `The output has more than ${MAX_BLOCKS} blocks.`;
  const { data, error } = blocks.safeParse(json);
  const { path = [], message = '' } = error?.issues[0] ?? {};
  return (
    data ??
    `The output is no list of content blocks${path.length > 0 ? `, at ${path.join('.')}` : ''}: ${message}.`
  );
}
