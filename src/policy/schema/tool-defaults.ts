import { z } from 'zod';
import { MIB } from '../../util/quantities.ts';
import { IGNORED_MODES, STREAM_NAMES } from '../../wire/requests.ts';
import { optionalSection, strictMapping } from './building-blocks.ts';

const defaultsFor = <Shape extends z.ZodRawShape>(shape: Shape) =>
  strictMapping(
    Object.fromEntries(Object.entries(shape).map(([name, schema]) => [name, z.optional(schema)])),
  ).nullish();
const countUpTo = (max: number) => z.int().min(1).max(max);
const seconds = z.number().min(0).max(3600);
const encoding = z.enum(['utf8', 'base64']);
const ignored = z.enum(IGNORED_MODES);

/**
 * The arguments of built-in tools for which a policy can set a default. Arguments that select data or change it have
 * none. A test compares these bounds with those of the tools.
 */
export const toolDefaultsSchema = optionalSection(
  strictMapping({
    workspace_read: defaultsFor({ maxBytes: countUpTo(8 * MIB), wholeLines: z.boolean(), encoding }),
    workspace_list: defaultsFor({ recursive: z.boolean(), limit: countUpTo(5000), ignored }),
    workspace_search: defaultsFor({
      literal: z.boolean(),
      ignoreCase: z.boolean(),
      limit: countUpTo(2000),
      ignored,
    }),
    operation_output: defaultsFor({
      stream: z.enum(STREAM_NAMES),
      maxBytes: z
        .int()
        .min(1024)
        .max(4 * MIB),
      encoding,
    }),
    operation_wait: defaultsFor({ timeoutSeconds: seconds, until: z.enum(['all', 'any']) }),
    channel_read: defaultsFor({ limit: countUpTo(200), waitSeconds: seconds }),
    memory_search: defaultsFor({ limit: countUpTo(50) }),
  }),
);
