/** What roomd answers. Code in the room can take roomd over, so the gateway parses all of it. */
import { z } from 'zod';
import { WireError } from './frames.ts';
import { RequestError, type RequestKind } from './requests.ts';

const count = z.int().nonnegative();
const path = z.string().max(8192);

const exit = z.object({
  exitCode: z.int().min(0).max(255).nullable(),
  signal: z
    .string()
    .regex(/^SIG[A-Z0-9]{1,10}$/)
    .nullable(),
  /** Why roomd ended the command, if it did. */
  stoppedFor: z.enum(['timeout', 'cancel', 'disk', 'pids']).nullable(),
  /** The kernel killed a process of this container for memory while the command ran. */
  memoryKill: z.boolean(),
  durationMs: z.number().nonnegative(),
  /** Of several steps, the last that was tried, from 1. */
  step: count.max(1000).optional(),
  /** Why a later step could not start, or the output file could not be read. */
  unmet: z.string().max(4096).optional(),
});
export type Exit = z.infer<typeof exit>;

const listed = z.object({
  path,
  type: z.enum(['file', 'directory', 'symlink', 'other']),
  size: count,
  modifiedMs: z.number().min(-8e15).max(8e15),
  target: path.optional(),
});
export type Listed = z.infer<typeof listed>;

const match = z.object({ path, line: count, text: z.string().max(4096) });
export type Match = z.infer<typeof match>;

/** `end` is where the content sent stops; `wanted` is where the range asked for does. */
export const fileRange = z.object({ size: count, start: count, end: count, wanted: count });
export type FileRange = z.infer<typeof fileRange>;

export const treeEntry = z.object({
  path,
  type: z.enum(['file', 'directory', 'symlink', 'link']),
  size: count,
  mode: count.max(0o777),
  modifiedMs: listed.shape.modifiedMs,
  target: path.optional(),
});
export type TreeEntry = z.infer<typeof treeEntry>;

const nothing = z.object({});

/** zod would go on to describe every bad row, which for a frame full of them takes seconds and gigabytes. */
function rows<Row>(row: z.ZodType<Row>, max: number) {
  const allFit = (all: unknown) =>
    Array.isArray(all) && all.length <= max && all.every((each) => row.safeParse(each).success);
  return z.custom<unknown[]>(allFit).pipe(z.array(row));
}

const REPLIES = {
  status: z.object({
    operations: rows(z.string().max(64), 20_000),
    /** Whether any request but this kind, `dial` and `tunnel` has ever come. */
    used: z.boolean(),
    cpuSeconds: z.number().nonnegative().max(1e9),
    memoryBytes: count,
  }),
  run: exit,
  follow: exit,
  choose: z.object({ index: count.nullable() }),
  skill: nothing,
  tunnel: nothing,
  serve: z.object({ exitCode: z.int().nullable(), complaints: z.string().max(8192) }),
  kill: nothing,
  read: nothing,
  write: z.object({ size: count, created: z.boolean() }),
  edit: z.object({ size: count, replacements: count }),
  list: z.object({ entries: rows(listed, 5000), truncated: z.boolean() }),
  search: z.object({ matches: rows(match, 2000), truncated: z.boolean(), skippedFiles: count }),
  delete: z.object({ deleted: count }),
  pack: nothing,
  unpack: z.object({ entries: count, bytes: count }),
  /** `capacityBytes` is the size that the kernel reports for the workspace's volume, up to 2^53. Revision 3 sends none. */
  usage: z.object({ diskBytes: count, capacityBytes: count.optional() }),
  dial: z.object({ reached: z.boolean() }),
} satisfies Record<RequestKind, z.ZodType>;

export type Replies = { [Kind in RequestKind]: z.infer<(typeof REPLIES)[Kind]> };

const envelope = z.object({
  value: z.unknown().optional(),
  error: z.object({ code: z.enum(RequestError.CODES), message: z.string().max(16_384) }).optional(),
});

export function parseFromRoomd<T>(schema: z.ZodType<T>, value: unknown): T {
  const parsed = schema.safeParse(value);
  if (!parsed.success) throw new WireError('a message of the wrong shape', { cause: parsed.error });
  return parsed.data;
}

export function parseReply<Kind extends RequestKind>(
  kind: Kind,
  reply: unknown,
): Replies[Kind] | RequestError {
  const { value, error } = parseFromRoomd(envelope, reply);
  if (error) return new RequestError(error.code, error.message);
  // The cast restores the link between a kind and its schema, which indexing loses.
  return parseFromRoomd<unknown>(REPLIES[kind], value) as Replies[Kind];
}
