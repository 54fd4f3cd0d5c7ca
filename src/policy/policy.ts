/** A policy as the rest of Warroom sees it: checked, with every default filled in. */
import type { RE2JS } from 're2js';
import type { Template } from './template.ts';

export type WorkspaceMode = 'read-write' | 'read-only';

export interface Sandbox {
  name: string;
  /** Left out, Warroom's base image. */
  image: string | undefined;
  cpus: number;
  memory: number;
  pids: number;
  disk: number;
  /** The size of /tmp, and of HOME. */
  tmp: number;
  warm: number;
  workspace: WorkspaceMode;
  runtime: string | undefined;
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
}

export interface Parameter {
  name: string;
  description?: string;
  required: boolean;
  default?: Value;
  flag?: string;
  stdin: boolean;
  rules: ScalarRules;
  /** Set for an array: how many items it takes. */
  array?: { min?: number; max?: number };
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

export interface Command {
  name: string;
  description: string;
  /** `words` has every parameter in its place, also those that the policy leaves to be appended. */
  body: { kind: 'run'; words: Template[] } | { kind: 'script'; script: string };
  parameters: Map<string, Parameter>;
  cwd: Template;
  env: Map<string, Template>;
  sandbox: Sandbox | undefined;
  timeoutMs: number;
  waitMs: number;
  maxOutput: number;
  alerts: AlertRule[];
  annotations: Annotations | undefined;
}

export interface Role {
  name: string;
  description: string | undefined;
  /** The names of the commands and built-in tools that it may call. */
  tools: ReadonlySet<string>;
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
  commands: Map<string, Command>;
  roles: Map<string, Role>;
  rooms: { idleMs: number; retainMs: number };
  limits: Limits;
}
