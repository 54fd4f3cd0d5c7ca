/** A policy as the rest of Warroom sees it: checked, with every default filled in. */
import type { RE2JS } from 're2js';
import type { Template } from './commands/template.ts';
import type { HostRule } from './hosts.ts';
import type { ImageRecipe } from './images.ts';
import type { Problem } from './problems.ts';
import type { PromptPart } from './prompt-text.ts';
import type { Secrets, Text } from './references.ts';
import type { HookEntry } from './schema/hook.ts';
import type { ServerGrants } from './server-grants.ts';

export type WorkspaceMode = 'read-write' | 'read-only';

export type SpaceKind = 'user' | 'role';

export interface Network {
  allow: HostRule[];
  /** The names of its routes and repositories. */
  routes: string[];
  maxBytes: number;
}

/** An upstream to whose requests the gateway adds credentials. */
export interface Route {
  name: string;
  url: Text;
  headers: Map<string, Text>;
  /** `user:password` */
  basic: Text | undefined;
  secrets: Secrets;
  methods?: string[];
  repository?: { path: string; branch: string | undefined; push: boolean };
}

export type Server = {
  name: string;
  description: string | undefined;
  timeoutMs: number;
  enabled: boolean;
  secrets: Secrets;
} & (
  | { kind: 'local'; argv: Text[]; env: Map<string, Text>; cwd: string; sandbox: Sandbox | undefined }
  | {
      kind: 'remote';
      url: Text;
      headers: Map<string, Text>;
      transport: 'http' | 'sse' | undefined;
      sandbox?: undefined;
    }
);

export interface Sandbox {
  name: string;
  /** Left out, Warroom's base image. */
  image: string | undefined;
  /** Set where the image is one that `warroom image build` makes. */
  recipe?: ImageRecipe;
  /** Set for one caller's container. An id holds nothing that a user typed. */
  spaces?: { kind: SpaceKind; id: string; owner: string }[];
  cpus: number;
  memory: number;
  pids: number;
  disk: number;
  /** The size of /tmp, and of HOME. */
  tmp: number;
  warm: number;
  workspace: WorkspaceMode;
  runtime: string | undefined;
  network: Network | undefined;
}

export type Scalar = string | number | boolean;
export type Value = Scalar | Scalar[];

/** The rules for one value: a parameter's own, or those of an array's items. */
export interface ScalarRules {
  type: 'string' | 'integer' | 'number' | 'boolean' | 'path';
  enum?: Scalar[];
  pattern?: RE2JS;
  min?: number;
  max?: number;
  allowDash: boolean;
  mustExist: boolean;
  absolute: boolean;
}

export type JsonSchema = Record<string, unknown>;

/** What an object must be like. */
export interface Shape {
  schema: JsonSchema;
  /** Its `$defs`, which go to the root of its tool's schema. */
  definitions: JsonSchema;
  /** For a value that is within the bounds of every object. */
  problemOf(value: unknown): string | undefined;
}

export interface Parameter {
  name: string;
  description?: string;
  required: boolean;
  default?: Value;
  /** A list is words that the value never joins. */
  flag?: string | string[];
  stdin: boolean;
  file?: { extension: string };
  split: boolean;
  join?: string;
  omitEmpty: boolean;
  /** It can give any number of words. */
  many: boolean;
  rules: ScalarRules;
  /** Set for an array: how many items it takes. */
  array?: { min?: number; max?: number };
  /** Set for an object. Its value and its default are then JSON text. */
  shape?: Shape;
}

export interface AlertRule {
  pattern: string;
  level: 'info' | 'warning' | 'error';
}

export interface Annotations {
  title?: string;
  readOnlyHint?: boolean;
  destructiveHint?: boolean;
  idempotentHint?: boolean;
  openWorldHint?: boolean;
}

export interface Hint {
  pattern?: string;
  hint: string;
}

/** What a command gives, where that is not plain text on its standard output. */
export interface Output {
  type: 'text' | 'json' | 'image' | 'audio' | 'file' | 'content';
  mimeType?: string;
  name?: string;
}

export interface Step {
  /** `words` has every parameter in its place, also those that the policy leaves to be appended. */
  program: { kind: 'run'; words: Template[] } | { kind: 'script'; script: string };
  cwd: Template;
  env: Map<string, Template>;
}

export interface Condition {
  file: string;
  contains?: string;
}

export interface Command {
  name: string;
  description: string;
  /** The first runs of whose conditions one is met, or that has none. Most commands have just one, of one step. */
  variants: { when: Condition[]; steps: Step[] }[];
  parameters: Map<string, Parameter>;
  cwd: Template;
  output: Output | undefined;
  outputPath: Template | undefined;
  hints: Hint[];
  secrets: Secrets;
  sandbox: Sandbox | undefined;
  timeoutMs: number;
  waitMs: number;
  maxOutput: number;
  alerts: AlertRule[];
  annotations: Annotations | undefined;
}

export interface Bundle {
  name: string;
  description: string;
  tools: string[];
}

export interface Prompt {
  name: string;
  description: string | undefined;
  arguments: { name: string; description?: string; required: boolean; suggestions?: string[] }[];
  attached: Resource[];
  parts: PromptPart[];
  asTool: boolean;
}

export interface Resource {
  name: string;
  description: string | undefined;
  uri: string;
  mimeType: string;
  size: number;
  content: { text: string } | { blob: string };
}

/** Reading it calls its command. */
export interface ToolResource {
  name: string;
  description: string | undefined;
  /** A template, where there are `variables`. */
  uri: string;
  mimeType: string | undefined;
  command: Command;
  fixed: Record<string, unknown>;
  variables: string[];
  /** It has a group for each variable. */
  matcher: RE2JS;
}

export interface Skill {
  name: string;
  description: string | undefined;
  /** Its SKILL.md without the front matter. */
  body: string;
  files: { path: string; bytes: Buffer; executable: boolean }[];
}

export interface Hook extends Omit<HookEntry, 'secret' | 'route'> {
  name: string;
  route: string;
  secret: Text;
  secrets: Secrets;
  /** Places a message at one of its keys. */
  problem(severity: Problem['severity'], key: string, message: string): Problem;
}

export interface Role {
  name: string;
  /** For a role that an agent has made, the role of the policy that bounds it. */
  root?: string;
  /** With its references replaced. */
  prompt: string | undefined;
  skills: Skill[];
  /** For the client, under the names that a role's file has. `timeout` is in seconds. */
  profile: { model?: string; capabilities: string[]; quality_gates: string[]; timeout?: number };
  spaces: SpaceKind[];
  /** An operator's: it sees the operations of tools that it does not have. */
  oversees?: boolean;
  description: string | undefined;
  /** The names of the commands and built-in tools that it may call. */
  tools: ReadonlySet<string>;
  /** Their tools are among `tools`, and are not listed. */
  bundles: Bundle[];
  serverTools: ServerGrants;
  /** Its own and its room's, the outermost first. */
  repositories: Route[];
  prompts: ReadonlyMap<string, Prompt>;
  resources: ReadonlyMap<string, Resource | ToolResource>;
  sandbox: Sandbox;
  readOnly: boolean;
}

export interface Limits {
  rooms: number;
  workspaces: number;
  concurrentCalls: number;
  callsPerMinute: number;
  cpus: number | undefined;
  memory: number | undefined;
}

export interface Policy {
  /** Set where a layer is broken and has no last good version. The policy then allows nothing. */
  unavailable?: true;
  commands: Map<string, Command>;
  roles: Map<string, Role>;
  /** Also those that are broken or removed. */
  roleNames: ReadonlySet<string>;
  /** By tenant, those of all its layers. */
  tenantsRoleNames: ReadonlyMap<string, ReadonlySet<string>>;
  /** In small letters. */
  capabilityAliases: ReadonlyMap<string, string>;
  hooks: Map<string, Hook>;
  sandboxes: Map<string, Sandbox>;
  /** With the repositories. */
  routes: Map<string, Route>;
  servers: Map<string, Server>;
  /** All that it names anywhere. */
  secrets: Secrets;
  rooms: { idleMs: number; retainMs: number };
  limits: Limits;
  /** The layer that an entry came from, and its `file:line`. */
  originOf(
    section: 'tools' | 'roles' | 'sandboxes',
    name: string,
  ): { layer: string; file: string } | undefined;
}
