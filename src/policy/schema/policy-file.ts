/** The schema of one policy file. References between entries are checked later, when the files are compiled. */
import { z } from 'zod';
import { NAME_PATTERN, NAME_RULE } from '../name-pattern.ts';
import { MIB } from '../../util/quantities.ts';
import { webhookSchema } from './webhook.ts';
import { networkSchema, repositorySchema, routeSchema, serverSchema } from './upstreams.ts';
import {
  anyMappingSchema,
  DAY_MS,
  durationBetween,
  stringOrList,
  strictMapping,
  mimeTypeSchema,
  namedEntries,
  withShortForm,
  globListSchema,
  optionalSection,
  sizeBetween,
  textSchema,
} from './building-blocks.ts';
import { roleSchema, workspaceModeSchema } from './role.ts';
import { toolSchema, TOOL_NAME } from './tool.ts';
import { toolDefaultsSchema } from './tool-defaults.ts';

/** The default repository for images built with `packages`. Such an image stays on the engine that built it. */
export const LOCAL_IMAGE_REPOSITORY = 'warroom-sandbox';

const packageListSchema = z
  .array(
    z
      .string()
      .regex(/^[\w@][\w@/.:+=<>!~^,*[\]-]{0,213}$/, 'Write a package’s name, with or without a version.'),
  )
  .default([]);

const sandboxSchema = strictMapping({
  image: z
    .string()
    .regex(/^(?!.*\.\.)[A-Za-z0-9][\w.:/@-]{0,511}$/, 'Write an image name such as python:3.12-slim.')
    .optional()
    .describe('Any Linux image. Defaults to Warroom’s base image.'),
  packages: strictMapping({
    system: packageListSchema,
    npm: packageListSchema,
    pip: packageListSchema,
    repository: z
      .string()
      .regex(/^[a-z\d][a-z\d._:/-]{0,254}$/, 'Write a name such as example.com/team/sandbox, without a tag.')
      .default(LOCAL_IMAGE_REPOSITORY),
  })
    .optional()
    .describe('Packages that "warroom image build" adds to the image.'),
  cpus: z
    .number('Write a number of CPUs, such as 0.5 or 2.')
    .min(0.05, 'Write 0.05 or more.')
    .max(1024, 'Write 1024 or less.')
    .default(1),
  memory: sizeBetween(32 * MIB, 2 ** 44).default(512 * MIB),
  pids: z.int().min(16).max(4_000_000).default(256),
  disk: sizeBetween(MIB, 2 ** 47).default(1024 * MIB),
  tmp: sizeBetween(MIB, 2 ** 44).optional(),
  warm: z
    .int()
    .min(0)
    .max(1000)
    .default(2)
    .describe('How many started containers are kept ready for new rooms.'),
  workspace: workspaceModeSchema.default('read-write'),
  network: networkSchema,
  runtime: z.string().min(1).optional(),
});

const bundleSchema = strictMapping({ description: z.string().min(1), tools: globListSchema.min(1) });

const contentKeys = {
  description: z.string().optional(),
  text: z.string().optional(),
  file: textSchema
    .min(1)
    .optional()
    .describe('A file to read instead of "text", relative to this file’s directory.'),
};

const promptSchema = strictMapping({
  ...contentKeys,
  arguments: namedEntries(
    /^[\w.-]{1,64}$/,
    'up to 64 letters, digits, dots, dashes and underscores',
    optionalSection(
      strictMapping({
        description: z.string().optional(),
        required: z.boolean().default(false),
        suggestions: z.array(z.string()).optional().describe('Values that a client may offer.'),
      }),
    ),
  ),
  attach: z.array(z.string()).default([]).describe('Resources to send before the prompt’s text.'),
  tool: z.boolean().default(true).describe('Whether the get_prompt tool offers this prompt.'),
});

const resourceSchema = strictMapping({
  ...contentKeys,
  uri: z
    .string()
    .regex(
      /^(?!workspace:)[a-z][a-z\d+.-]*:\S+$/,
      'Write a URI such as docs://style, with a scheme other than workspace:.',
    )
    .optional(),
  mimeType: mimeTypeSchema.optional(),
  tool: z.string().optional().describe('A command whose output is the content, instead of "text".'),
  arguments: anyMappingSchema
    .optional()
    .describe('Arguments for the command, in addition to the {variables} of "uri".'),
});

const includeSchema = withShortForm(
  strictMapping({
    path: textSchema.min(1).optional(),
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
  (pathOrUrl) => (/^https?:\/\//.test(String(pathOrUrl)) ? { url: pathOrUrl } : { path: pathOrUrl }),
);

const FREE_FORM_NAME = /^(?!__proto__$)[^\s\p{C}][^\p{C}]{0,127}$/u;
const FREE_FORM_NAME_RULE = 'up to 128 characters, on one line';
const TOOL_NAME_RULE = 'up to 128 letters, digits, dots, dashes and underscores';

export const policySchema = strictMapping({
  $schema: z.string().optional(),
  version: z.literal(1, 'A policy needs "version: 1".').optional(),
  include: stringOrList(includeSchema)
    .nullish()
    .describe('Files, globs, packs such as warroom:git, and { url, sha256 }.'),
  sandboxes: namedEntries(NAME_PATTERN, NAME_RULE, sandboxSchema.nullable()),
  tools: namedEntries(TOOL_NAME, TOOL_NAME_RULE, toolSchema.nullable()),
  roles: namedEntries(NAME_PATTERN, NAME_RULE, roleSchema.nullable()),
  bundles: namedEntries(NAME_PATTERN, NAME_RULE, bundleSchema.nullable()),
  routes: namedEntries(NAME_PATTERN, NAME_RULE, routeSchema.nullable()),
  repositories: namedEntries(NAME_PATTERN, NAME_RULE, repositorySchema.nullable()),
  servers: namedEntries(
    /^(?!.*__)[A-Za-z0-9]([\w-]{0,46}[A-Za-z0-9])?$/,
    'up to 48 letters, digits, dashes and single underscores',
    serverSchema.nullable(),
  ),
  hooks: namedEntries(NAME_PATTERN, NAME_RULE, webhookSchema.nullable()),
  capability_aliases: namedEntries(FREE_FORM_NAME, FREE_FORM_NAME_RULE, z.string().min(1).nullable()),
  guidance: namedEntries(TOOL_NAME, TOOL_NAME_RULE, z.string().min(1).nullable()),
  prompts: namedEntries(FREE_FORM_NAME, FREE_FORM_NAME_RULE, promptSchema.nullable()),
  resources: namedEntries(FREE_FORM_NAME, FREE_FORM_NAME_RULE, resourceSchema.nullable()),
  toolDefaults: toolDefaultsSchema.describe('Default arguments for built-in tools.'),
  mcp: optionalSection(
    strictMapping({
      results: z
        .enum(['structured', 'text'])
        .nullish()
        .describe('With text, results have no structuredContent.'),
    }),
  ),
  rooms: optionalSection(
    strictMapping({
      idle: durationBetween(100, 365 * DAY_MS).nullish(),
      retain: durationBetween(100, 36_500 * DAY_MS).nullish(),
      repositories: globListSchema.nullish(),
    }),
  ),
  limits: optionalSection(
    strictMapping({
      rooms: z.int().min(1).nullish(),
      workspaces: z.int().min(1).nullish(),
      concurrentCalls: z.int().min(1).nullish(),
      callsPerMinute: z.int().min(1).nullish(),
      cpus: z.number().positive().nullish(),
      memory: sizeBetween(32 * MIB, 2 ** 50).nullish(),
    }),
  ),
});

export const DEFAULT_SANDBOX = sandboxSchema.parse({});

export type PolicyFile = z.output<typeof policySchema>;
export type SandboxEntry = z.output<typeof sandboxSchema>;
export type PromptEntry = z.output<typeof promptSchema>;
export type ResourceEntry = z.output<typeof resourceSchema>;
