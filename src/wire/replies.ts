/** The schemas of roomd's replies. Code in the room could take over roomd, so the gateway validates every reply. */
import { z } from 'zod';
import { WireError } from './frames.ts';
import { MAX_SKIPPED_EXAMPLES, RequestError, type RequestKind } from './requests.ts';
import { TEXT_ENCODINGS } from './text-encoding.ts';

const count = z.int().nonnegative();
const path = z.string().max(8192);

const commandExitSchema = z.object({
  exitCode: z.int().min(0).max(255).nullable(),
  signal: z
    .string()
    .regex(/^SIG[A-Z0-9]{1,10}$/)
    .nullable(),
  /** Why roomd stopped the command, or `null` if it did not. */
  stoppedFor: z.enum(['timeout', 'cancel', 'disk', 'pids']).nullable(),
  /** Whether the kernel's OOM killer killed any process in this container while the command ran. */
  memoryKill: z.boolean(),
  durationMs: z.number().nonnegative(),
  /** The number of the last step that was attempted, counting from 1. Set only if there are several steps. */
  step: count.max(1000).optional(),
  /** The failure reason, if a later step could not start or the output file could not be read. */
  unmet: z.string().max(4096).optional(),
});
export type CommandExit = z.infer<typeof commandExitSchema>;

const directoryEntrySchema = z.object({
  path,
  type: z.enum(['file', 'directory', 'symlink', 'other']),
  size: count,
  modifiedMs: z.number().min(-8e15).max(8e15),
  target: path.optional(),
});
export type DirectoryEntry = z.infer<typeof directoryEntrySchema>;

const searchMatchSchema = z.object({ path, line: count, text: z.string().max(4096) });
export type SearchMatch = z.infer<typeof searchMatchSchema>;

/** The paths that a list or a search left out because git ignores them. */
const skippedPathsSchema = z.object({ count, examples: boundedArray(path, MAX_SKIPPED_EXAMPLES) });
export type SkippedPaths = z.infer<typeof skippedPathsSchema>;

/**
 * The byte range that a `read` returns. The content runs from `start` to `end`. `wanted` is the end of the requested
 * range, and is greater than `end` if `maxBytes` truncated the content. `encoding` is that of the whole file.
 */
export const fileRangeSchema = z.object({
  size: count,
  start: count,
  end: count,
  wanted: count,
  encoding: z.enum(TEXT_ENCODINGS).optional(),
});
export type FileRange = z.infer<typeof fileRangeSchema>;

/** One entry of the directory tree that `pack` or `unpack` transfers. The type `link` is a hard link. */
export const treeEntrySchema = z.object({
  path,
  type: z.enum(['file', 'directory', 'symlink', 'link']),
  size: count,
  mode: count.max(0o777),
  modifiedMs: directoryEntrySchema.shape.modifiedMs,
  target: path.optional(),
});
export type TreeEntry = z.infer<typeof treeEntrySchema>;

const emptyReplySchema = z.object({});

/**
 * Returns a schema for an array that stops at the first invalid row. `z.array` alone would report every invalid row,
 * which takes seconds and gigabytes for a frame that is full of them.
 */
function boundedArray<Row>(rowSchema: z.ZodType<Row>, max: number) {
  const isValid = (value: unknown) =>
    Array.isArray(value) && value.length <= max && value.every((row) => rowSchema.safeParse(row).success);
  return z.custom<unknown[]>(isValid).pipe(z.array(rowSchema));
}

const REPLY_SCHEMAS = {
  status: z.object({
    operations: boundedArray(z.string().max(64), 20_000),
    /** Whether roomd has ever received a request other than `status`, `dial` and `tunnel`. */
    used: z.boolean(),
    cpuSeconds: z.number().nonnegative().max(1e9),
    memoryBytes: count,
  }),
  run: commandExitSchema,
  follow: commandExitSchema,
  choose: z.object({ index: count.nullable() }),
  skill: emptyReplySchema,
  tunnel: emptyReplySchema,
  /** `complaints` is the end of the program's standard error. */
  serve: z.object({ exitCode: z.int().nullable(), complaints: z.string().max(8192) }),
  kill: emptyReplySchema,
  read: emptyReplySchema,
  write: z.object({ size: count, created: z.boolean() }),
  edit: z.object({ size: count, replacements: count }),
  list: z.object({
    entries: boundedArray(directoryEntrySchema, 5000),
    truncated: z.boolean(),
    skippedIgnored: skippedPathsSchema.optional(),
  }),
  search: z.object({
    matches: boundedArray(searchMatchSchema, 2000),
    truncated: z.boolean(),
    skippedFiles: count,
    skippedIgnored: skippedPathsSchema.optional(),
    /** The number of files that passed the glob. */
    selectedFiles: count.optional(),
  }),
  delete: z.object({ deleted: count }),
  pack: emptyReplySchema,
  unpack: z.object({ entries: count, bytes: count }),
  /**
   * `capacityBytes` is the size that the kernel reports for the workspace's volume, capped at 2^53.
   * Revision 3 of roomd omits it.
   */
  usage: z.object({ diskBytes: count, capacityBytes: count.optional() }),
  dial: z.object({ reached: z.boolean() }),
} satisfies Record<RequestKind, z.ZodType>;

/** The reply type for each kind of request. */
export type RoomdReplies = { [Kind in RequestKind]: z.infer<(typeof REPLY_SCHEMAS)[Kind]> };

const envelopeSchema = z.object({
  value: z.unknown().optional(),
  error: z.object({ code: z.enum(RequestError.CODES), message: z.string().max(16_384) }).optional(),
});

/** Validates a value that roomd sent. Throws a `WireError` if it does not match `schema`. */
export function parseFromRoomd<T>(schema: z.ZodType<T>, value: unknown): T {
  const parsed = schema.safeParse(value);
  if (!parsed.success)
    throw new WireError('sent a message with an invalid structure', { cause: parsed.error });
  return parsed.data;
}

/** Returns the reply's value, or a `RequestError` if roomd refused. Throws a `WireError` if the reply is invalid. */
export function parseReply<Kind extends RequestKind>(
  kind: Kind,
  reply: unknown,
): RoomdReplies[Kind] | RequestError {
  const { value, error } = parseFromRoomd(envelopeSchema, reply);
  if (error) return new RequestError(error.code, error.message);
  // The cast is needed because indexing `REPLY_SCHEMAS` loses the link between a kind and its schema.
  return parseFromRoomd<unknown>(REPLY_SCHEMAS[kind], value) as RoomdReplies[Kind];
}
