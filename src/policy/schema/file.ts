/** The schema of one policy file. References between entries are checked later, when the files are compiled. */
import { z } from 'zod';
import { NAME, NAME_RULE } from '../names.ts';
import { MIB } from '../quantities.ts';
import { hook } from './hook.ts';
import { network, repository, route, server } from './outside.ts';
import {
  anyMapping,
  DAY,
  duration,
  listOf,
  mapping,
  mimeType,
  named,
  orShort,
  patterns,
  section,
  size,
  text,
} from './parts.ts';
import { role, workspace } from './role.ts';
import { tool, TOOL_NAME } from './tool.ts';

/** The default repository for images built with `packages`. Such an image stays on the engine that built it. */
export const LOCAL_REPOSITORY = 'warroom-sandbox';

const packages = z
  .array(
    z
      .string()
      .regex(/^[\w@][\w@/.:+=<>!~^,*[\]-]{0,213}$/, 'Write a package’s name, with or without a version.'),
  )
  .default([]);

const sandbox = mapping({
  image: z
    .string()
    .regex(/^(?!.*\.\.)[A-Za-z0-9][\w.:/@-]{0,511}$/, 'Write an image name such as python:3.12-slim.')
    .optional()
    .describe('Any Linux image. Defaults to Warroom’s base image.'),
  packages: mapping({
    system: packages,
    npm: packages,
    pip: packages,
    repository: z
      .string()
      .regex(/^[a-z\d][a-z\d._:/-]{0,254}$/, 'Write a name such as example.com/team/sandbox, without a tag.')
      .default(LOCAL_REPOSITORY),
  })
    .optional()
    .describe('Packages that "warroom image build" adds to the image.'),
  cpus: z
    .number('Write a number of CPUs, such as 0.5 or 2.')
    .min(0.05, 'Write 0.05 or more.')
    .max(1024, 'Write 1024 or less.')
    .default(1),
  memory: size(32 * MIB, 2 ** 44).default(512 * MIB),
  pids: z.int().min(16).max(4_000_000).default(256),
  disk: size(MIB, 2 ** 47).default(1024 * MIB),
  tmp: size(MIB, 2 ** 44).optional(),
  warm: z
    .int()
    .min(0)
    .max(1000)
    .default(2)
    .describe('How many started containers are kept ready for new rooms.'),
  workspace: workspace.default('read-write'),
  network,
  runtime: z.string().min(1).optional(),
});

const bundle = mapping({ description: z.string().min(1), tools: patterns.min(1) });

const content = {
  description: z.string().optional(),
  text: z.string().optional(),
  file: text
    .min(1)
    .optional()
    .describe('A file to read instead of "text", relative to this file’s directory.'),
};

const prompt = mapping({
  ...content,
  arguments: named(
    /^[\w.-]{1,64}$/,
    'up to 64 letters, digits, dots, dashes and underscores',
    section(
      mapping({
        description: z.string().optional(),
        required: z.boolean().default(false),
        suggestions: z.array(z.string()).optional().describe('Values that a client may offer.'),
      }),
    ),
  ),
  attach: z.array(z.string()).default([]).describe('Resources to send before the prompt’s text.'),
  tool: z.boolean().default(true).describe('Whether the get_prompt tool offers this prompt.'),
});

const resource = mapping({
  ...content,
  uri: z
    .string()
    .regex(
      /^(?!workspace:)[a-z][a-z\d+.-]*:\S+$/,
      'Write a URI such as docs://style, with a scheme other than workspace:.',
    )
    .optional(),
  mimeType: mimeType.optional(),
  tool: z.string().optional().describe('A command whose output is the content, instead of "text".'),
  arguments: anyMapping
    .optional()
    .describe('Arguments for the command, in addition to the {variables} of "uri".'),
});

const include = orShort(
  mapping({
    path: text.min(1).optional(),
    url: z
      .string()
      .regex(/^https:\/\/\S+$/, 'Write a URL that starts with https://.')
      .optional(),
    sha256: z
      .string()
      .regex(/^[\da-f]{64}$/i, 'Write the 64 hex digits that sha256sum prints.')
      .optional(),
  }),
  ['string'],
  (place) => (/^https?:\/\//.test(String(place)) ? { url: place } : { path: place }),
);

const TITLE = /^(?!__proto__$)[^\s\p{C}][^\p{C}]{0,127}$/u;
const TITLE_RULE = 'up to 128 characters, on one line';
const rule = 'up to 128 letters, digits, dots, dashes and underscores';

export const policySchema = mapping({
  $schema: z.string().optional(),
  version: z.literal(1, 'A policy needs "version: 1".').optional(),
  include: listOf(include)
    .nullish()
    .describe('Files, globs, packs such as warroom:git, and { url, sha256 }.'),
  sandboxes: named(NAME, NAME_RULE, sandbox.nullable()),
  tools: named(TOOL_NAME, rule, tool.nullable()),
  roles: named(NAME, NAME_RULE, role.nullable()),
  bundles: named(NAME, NAME_RULE, bundle.nullable()),
  routes: named(NAME, NAME_RULE, route.nullable()),
  repositories: named(NAME, NAME_RULE, repository.nullable()),
  servers: named(
    /^(?!.*__)[A-Za-z0-9]([\w-]{0,46}[A-Za-z0-9])?$/,
    'up to 48 letters, digits, dashes and single underscores',
    server.nullable(),
  ),
  hooks: named(NAME, NAME_RULE, hook.nullable()),
  capability_aliases: named(TITLE, TITLE_RULE, z.string().min(1).nullable()),
  guidance: named(TOOL_NAME, rule, z.string().min(1).nullable()),
  prompts: named(TITLE, TITLE_RULE, prompt.nullable()),
  resources: named(TITLE, TITLE_RULE, resource.nullable()),
  rooms: section(
    mapping({
      idle: duration(100, 365 * DAY).nullish(),
      retain: duration(100, 36_500 * DAY).nullish(),
      repositories: patterns.nullish(),
    }),
  ),
  limits: section(
    mapping({
      rooms: z.int().min(1).nullish(),
      workspaces: z.int().min(1).nullish(),
      concurrentCalls: z.int().min(1).nullish(),
      callsPerMinute: z.int().min(1).nullish(),
      cpus: z.number().positive().nullish(),
      memory: size(32 * MIB, 2 ** 50).nullish(),
    }),
  ),
});

export const DEFAULT_SANDBOX = sandbox.parse({});

export type PolicyFile = z.output<typeof policySchema>;
export type SandboxEntry = z.output<typeof sandbox>;
export type PromptEntry = z.output<typeof prompt>;
export type ResourceEntry = z.output<typeof resource>;
