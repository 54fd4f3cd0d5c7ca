/** The schemas of the settings that give a room access to other systems: network, routes, repositories and servers. */
import { z } from 'zod';
import { parseHostRule } from '../sandboxes/host-allowlist.ts';
import { MIB } from '../../util/quantities.ts';
import {
  DAY_MS,
  durationBetween,
  strictMapping,
  namedEntries,
  withShortForm,
  sizeBetween,
  textSchema,
  scalarTextSchema,
} from './building-blocks.ts';
import { envSchema } from './tool.ts';

const hostRuleSchema = z.string().transform((input, context) => {
  const rule = parseHostRule(input);
  if (!rule)
    context.addIssue(
      'Write a host such as example.com, *.example.org:443 or 10.0.0.0/8, with no scheme and no path.',
    );
  return rule ?? z.NEVER;
});

export const networkSchema = withShortForm(
  strictMapping(
    {
      allow: z
        .array(hostRuleSchema)
        .default([])
        .describe('Hosts, *.domains, addresses and ranges, each with or without a port.'),
      routes: z
        .array(z.string())
        .default([])
        .describe('The names of the routes and repositories that the sandbox can use.'),
      maxBytes: sizeBetween(1024, 2 ** 47)
        .default(4096 * MIB)
        .describe('The most data that one connection can transfer.'),
    },
    'Write none, or { allow: [example.com] }.',
  ).optional(),
  ['string'],
  (value) => (value === 'none' ? undefined : value),
);

const urlSchema = z
  .string()
  .regex(/^(https?:\/\/|\{)\S+$/, 'Write a URL that starts with https:// or http://.');
const headersSchema = namedEntries(
  /^[\w!#$%&'*+.^`|~-]+$/,
  'the characters of an HTTP header’s name',
  scalarTextSchema,
);
const credentialKeys = {
  headers: headersSchema,
  username: scalarTextSchema.optional(),
  password: scalarTextSchema.optional(),
};

export const routeSchema = strictMapping({
  url: urlSchema,
  ...credentialKeys,
  methods: z
    .array(z.enum(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']))
    .min(1)
    .optional(),
});

export const repositorySchema = strictMapping({
  url: urlSchema,
  ...credentialKeys,
  path: textSchema.min(1).default('.').describe('The workspace directory to clone into.'),
  branch: scalarTextSchema.optional(),
  push: z.boolean().default(true),
});

export const serverSchema = strictMapping({
  description: z.string().optional(),
  run: z
    .union([scalarTextSchema, z.array(scalarTextSchema).min(1)], 'Write a command line, or a list of words.')
    .optional(),
  env: envSchema,
  cwd: textSchema.default('.'),
  sandbox: z.string().optional(),
  url: urlSchema.optional(),
  transport: z.enum(['http', 'sse']).optional().describe('By default, Streamable HTTP is tried first.'),
  headers: headersSchema,
  timeout: durationBetween(1, DAY_MS).default(600_000),
  enabled: z
    .boolean()
    .default(true)
    .describe('If false, the server stays off until server_enable is called.'),
});

export type RouteEntry = z.output<typeof routeSchema>;
export type RepositoryEntry = z.output<typeof repositorySchema>;
export type ServerEntry = z.output<typeof serverSchema>;
