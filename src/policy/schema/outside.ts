/** The schemas of the settings that give a room access to other systems: network, routes, repositories and servers. */
import { z } from 'zod';
import { parseHostRule } from '../hosts.ts';
import { MIB } from '../quantities.ts';
import { DAY, duration, mapping, named, orShort, size, text, word } from './parts.ts';
import { env } from './tool.ts';

const hostRule = z.string().transform((written, context) => {
  const rule = parseHostRule(written);
  if (!rule)
    context.addIssue(
      'Write a host such as example.com, *.example.org:443 or 10.0.0.0/8, with no scheme and no path.',
    );
  return rule ?? z.NEVER;
});

export const network = orShort(
  mapping(
    {
      allow: z
        .array(hostRule)
        .default([])
        .describe('Hosts, *.domains, addresses and ranges, each with or without a port.'),
      routes: z
        .array(z.string())
        .default([])
        .describe('The names of the routes and repositories that the sandbox can use.'),
      maxBytes: size(1024, 2 ** 47)
        .default(4096 * MIB)
        .describe('The most data that one connection can transfer.'),
    },
    'Write none, or { allow: [example.com] }.',
  ).optional(),
  ['string'],
  (value) => (value === 'none' ? undefined : value),
);

const url = z.string().regex(/^(https?:\/\/|\{)\S+$/, 'Write a URL that starts with https:// or http://.');
const headers = named(/^[\w!#$%&'*+.^`|~-]+$/, 'the characters of an HTTP header’s name', word);
const credentials = { headers, username: word.optional(), password: word.optional() };

export const route = mapping({
  url,
  ...credentials,
  methods: z
    .array(z.enum(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']))
    .min(1)
    .optional(),
});

export const repository = mapping({
  url,
  ...credentials,
  path: text.min(1).default('.').describe('The workspace directory to clone into.'),
  branch: word.optional(),
  push: z.boolean().default(true),
});

export const server = mapping({
  description: z.string().optional(),
  run: z.union([word, z.array(word).min(1)], 'Write a command line, or a list of words.').optional(),
  env,
  cwd: text.default('.'),
  sandbox: z.string().optional(),
  url: url.optional(),
  transport: z.enum(['http', 'sse']).optional().describe('By default, Streamable HTTP is tried first.'),
  headers,
  timeout: duration(1, DAY).default(600_000),
  enabled: z
    .boolean()
    .default(true)
    .describe('If false, the server stays off until server_enable is called.'),
});

export type RouteEntry = z.output<typeof route>;
export type RepositoryEntry = z.output<typeof repository>;
export type ServerEntry = z.output<typeof server>;
