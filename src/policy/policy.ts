/** The types of a compiled policy, which the rest of Warroom uses. It is validated, and has every default filled in. */
import type { RE2JS } from 're2js';
import type { Template } from './commands/template.ts';
import type { HostRule } from './sandboxes/host-allowlist.ts';
import type { ImageRecipe } from './sandboxes/image-recipe.ts';
import type { Problem } from './problems.ts';
import type { PromptPart } from './content/prompt-template.ts';
import type { PolicySecrets, InterpolatedString } from './references/reference-resolver.ts';
import type { WebhookEntry } from './schema/webhook.ts';
import type { ServerGrants } from './roles/server-grants.ts';

export type WorkspaceMode = 'read-write' | 'read-only';

export type SpaceKind = 'user' | 'role';

/** What a sandbox may reach through the egress proxy. */
export interface SandboxNetwork {
  allow: HostRule[];
  /** The names of the routes and repositories that the sandbox may use. */
  routes: string[];
  maxBytes: number;
}

/** An HTTP upstream or git repository. The gateway adds credentials to the requests that a room sends to it. */
export interface UpstreamRoute {
  name: string;
  url: InterpolatedString;
  headers: Map<string, InterpolatedString>;
  /** The credentials for HTTP Basic authentication, as `user:password`. */
  basicAuth: InterpolatedString | undefined;
  secrets: PolicySecrets;
  methods?: string[];
  repository?: { path: string; branch: string | undefined; push: boolean };
}

/** Another MCP server whose tools the gateway offers. A `local` one runs in the room, and a `remote` one has a URL. */
export type UpstreamMcpServer = {
  name: string;
  description: string | undefined;
  timeoutMs: number;
  enabled: boolean;
  secrets: PolicySecrets;
} & (
  | {
      kind: 'local';
      argv: InterpolatedString[];
      env: Map<string, InterpolatedString>;
      cwd: string;
      sandbox: Sandbox | undefined;
    }
  | {
      kind: 'remote';
      url: InterpolatedString;
      headers: Map<string, InterpolatedString>;
      transport: 'http' | 'sse' | undefined;
      sandbox?: undefined;
    }
);

/** The settings for a container: its image, quotas, workspace mode and network. Sizes are in bytes. */
export interface Sandbox {
  name: string;
  /** If `undefined`, Warroom's base image is used. */
  image: string | undefined;
  /** Set if the image is built by `warroom image build`. */
  recipe?: ImageRecipe;
  /** Set only on the copy for one caller's container. Each `id` is a hash, so it contains no user input. */
  spaces?: { kind: SpaceKind; id: string; owner: string }[];
  cpus: number;
  memory: number;
  pids: number;
  disk: number;
  /** The size limit of /tmp, and also that of HOME. */
  tmp: number;
  /** The number of warm containers to keep ready. */
  warm: number;
  workspace: WorkspaceMode;
  runtime: string | undefined;
  network: SandboxNetwork | undefined;
}

export type Scalar = string | number | boolean;
export type ArgumentValue = Scalar | Scalar[];

/** The validation rules for a scalar parameter, or for each item of an array parameter. */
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

/** The compiled JSON Schema of an object parameter. */
export interface ObjectSchema {
  schema: JsonSchema;
  /** The schema's `$defs`, which are moved to the root of the tool's input schema. */
  definitions: JsonSchema;
  /** Returns why a value is invalid, or `undefined`. The value must already be within the depth and size limits. */
  findProblem(value: unknown): string | undefined;
}

/** A parameter of a command: how its value is validated, and how it is passed to the program. */
export interface Parameter {
  name: string;
  description?: string;
  required: boolean;
  default?: ArgumentValue;
  /** The flag that precedes the value. A list is passed as separate argv entries, and is never joined to the value. */
  flag?: string | string[];
  stdin: boolean;
  file?: { extension: string };
  split: boolean;
  join?: string;
  omitEmpty: boolean;
  /** True if the value can expand to any number of argv entries. */
  isVariadic: boolean;
  rules: ScalarRules;
  /** Set for an array parameter: the bounds on its number of items. */
  array?: { min?: number; max?: number };
  /** Set for an object parameter, whose value and default are then held as JSON text. */
  objectSchema?: ObjectSchema;
}

/** Raises an alert when a line of a command's output matches `pattern`. */
export interface AlertRule {
  pattern: string;
  level: 'info' | 'warning' | 'error';
}

/** A tool's MCP annotations. */
export interface CommandAnnotations {
  title?: string;
  readOnlyHint?: boolean;
  destructiveHint?: boolean;
  idempotentHint?: boolean;
  openWorldHint?: boolean;
}

/** Advice that is added to the result of a failed command, if `pattern` is absent or matches its output. */
export interface FailureHint {
  pattern?: string;
  hint: string;
}

/** How a command's result is returned, if it is not plain text on standard output. */
export interface OutputFormat {
  type: 'text' | 'json' | 'image' | 'audio' | 'file' | 'content';
  mimeType?: string;
  name?: string;
}

/** One process that a command runs. */
export interface CommandStep {
  /** `argv` contains every parameter, including those that are appended because the policy does not place them. */
  program: { kind: 'run'; argv: Template[] } | { kind: 'script'; script: string };
  cwd: Template;
  env: Map<string, Template>;
}

/** Is met if `file` exists and, when `contains` is set, contains that text. */
export interface FileCondition {
  file: string;
  contains?: string;
}

/** A tool that the policy defines, which runs a program in the room. */
export interface Command {
  name: string;
  description: string;
  /**
   * The first variant runs that has no conditions, or that has at least one condition that is met. Most commands have
   * one variant with one step.
   */
  variants: { when: FileCondition[]; steps: CommandStep[] }[];
  parameters: Map<string, Parameter>;
  cwd: Template;
  output: OutputFormat | undefined;
  outputPath: Template | undefined;
  hints: FailureHint[];
  secrets: PolicySecrets;
  sandbox: Sandbox | undefined;
  timeoutMs: number;
  waitMs: number;
  maxOutput: number;
  alerts: AlertRule[];
  annotations: CommandAnnotations | undefined;
}

/** A group of commands that a role calls through `bundle_call`, so that they do not appear in its tool list. */
export interface Bundle {
  name: string;
  description: string;
  tools: string[];
}

/** An MCP prompt that the policy defines. */
export interface Prompt {
  name: string;
  description: string | undefined;
  arguments: { name: string; description?: string; required: boolean; suggestions?: string[] }[];
  attachedResources: StaticResource[];
  parts: PromptPart[];
  /** True if the `get_prompt` tool also offers the prompt. */
  asTool: boolean;
}

/** An MCP resource with fixed content. */
export interface StaticResource {
  name: string;
  description: string | undefined;
  uri: string;
  mimeType: string;
  size: number;
  content: { text: string } | { blob: string };
}

/** An MCP resource whose content is a command's output. Reading the resource calls the command. */
export interface ToolResource {
  name: string;
  description: string | undefined;
  /** A URI template if `variables` is not empty. */
  uri: string;
  mimeType: string | undefined;
  command: Command;
  fixedArguments: Record<string, unknown>;
  variables: string[];
  /** Matches the resource's URIs, with one capture group for each variable. */
  matcher: RE2JS;
}

/** A directory of instructions and files that a role's agent can read. */
export interface Skill {
  name: string;
  description: string | undefined;
  /** The text of SKILL.md, without its front matter. */
  body: string;
  files: { path: string; bytes: Buffer; executable: boolean }[];
}

/** An HTTP route whose authenticated requests each call a command in a room. */
export interface Webhook extends Omit<WebhookEntry, 'secret' | 'route'> {
  name: string;
  route: string;
  secret: InterpolatedString;
  secrets: PolicySecrets;
  /** Creates a problem that points at one of the webhook's keys in the policy file. */
  createProblem(severity: Problem['severity'], key: string, message: string): Problem;
}

/** What a caller may use, with all globs and inheritance resolved. */
export interface Role {
  name: string;
  /** Set for a dynamic role: the name of the policy role that limits its permissions. */
  root?: string;
  /** The role's prompt, with its `@skill://` and `@prompt://` references expanded. */
  prompt: string | undefined;
  skills: Skill[];
  /** Settings that are returned to the client, under the same keys as in a role's file. `timeout` is in seconds. */
  profile: { model?: string; capabilities: string[]; quality_gates: string[]; timeout?: number };
  spaces: SpaceKind[];
  /** True for an operator's role, which can also see the operations of tools that it may not call. */
  isOperator?: boolean;
  description: string | undefined;
  /** The names of the commands and built-in tools that the role may call. */
  tools: ReadonlySet<string>;
  /** The tools of these bundles are also in `tools`, but are omitted from the MCP tool list. */
  bundles: Bundle[];
  serverTools: ServerGrants;
  /** The repositories of the role and of its room. An outer directory comes before those nested in it. */
  repositories: UpstreamRoute[];
  prompts: ReadonlyMap<string, Prompt>;
  resources: ReadonlyMap<string, StaticResource | ToolResource>;
  sandbox: Sandbox;
  readOnly: boolean;
}

/** The quotas of one tenant. */
export interface TenantLimits {
  rooms: number;
  workspaces: number;
  concurrentCalls: number;
  callsPerMinute: number;
  cpus: number | undefined;
  memory: number | undefined;
}

/** The effective policy of one layer, including everything that it inherits. */
export interface Policy {
  /** Set if the layer is broken and has no last good version. The policy then allows nothing. */
  unavailable?: true;
  commands: Map<string, Command>;
  roles: Map<string, Role>;
  /** The names of all roles, including those that are broken or removed. */
  roleNames: ReadonlySet<string>;
  /** For each tenant, the role names of all of its layers. */
  roleNamesByTenant: ReadonlyMap<string, ReadonlySet<string>>;
  /** Both keys and values are lowercase. */
  capabilityAliases: ReadonlyMap<string, string>;
  webhooks: Map<string, Webhook>;
  sandboxes: Map<string, Sandbox>;
  /** Includes the repositories. */
  routes: Map<string, UpstreamRoute>;
  servers: Map<string, UpstreamMcpServer>;
  /** Every secret that the policy references. */
  secrets: PolicySecrets;
  rooms: { idleMs: number; retainMs: number };
  limits: TenantLimits;
  /** The default arguments of built-in tools, by tool name. */
  toolDefaults: ReadonlyMap<string, Record<string, unknown>>;
  /** With `text`, MCP results have no structured content. */
  resultFormat: 'structured' | 'text';
  /** Returns the layer and the `file:line` that define an entry, or `undefined` if there is no such entry. */
  findOrigin(
    section: 'tools' | 'roles' | 'sandboxes',
    name: string,
  ): { layer: string; file: string } | undefined;
}
