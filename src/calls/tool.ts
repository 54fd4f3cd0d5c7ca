import type { BoundVariant } from '../policy/commands/bind-variants.ts';
import type { CommandAnnotations, Command, JsonSchema, Policy, Role, Sandbox } from '../policy/policy.ts';
import type { CallTimeValues } from '../policy/references/reference-resolver.ts';
import type { CallClass } from '../rooms/limits/call-counter.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { AuditContext } from './audit/audit-context.ts';
import type { Caller } from './caller.ts';
import type { Operation } from './operations/operation.ts';
import type { CallResult } from './result.ts';

/** Sends progress notifications to the client while a call waits. */
export interface ProgressReporter {
  /** Sends a status message. The caller must first redact any text from outside Warroom. */
  report(text: string): void;
  /** Streams an operation's alerts and output, either from its start or from now on. */
  watch(operation: Operation, from: 'start' | 'now'): void;
}

export const NO_PROGRESS: ProgressReporter = { report() {}, watch() {} };

/** What the transport (MCP, HTTP or a webhook) supplies with a call. */
export interface CallContext {
  /** Aborts with a `CancelledError` when the client cancels the call. */
  signal: AbortSignal;
  progress: ProgressReporter;
  /** Replaces the gateway's own shutdown signal, for a call that another replica forwarded. */
  stopping?: AbortSignal;
  /** Wait until a command ends, whatever its tool's `wait` setting is. */
  waitUntilDone?: boolean;
  /** True if no agent reads the result, because a client or a webhook made the call on its own. */
  unattended?: boolean;
  /** The operation id, standard input and environment variables of a webhook delivery. */
  webhookInput?: { operationId: string; stdin: Buffer | undefined; env: Record<string, string> };
}

/** What an action receives when it runs. */
export interface ActionContext extends CallContext {
  caller: Caller;
  /**
   * The action must apply this to any text from a caller, a room or an upstream server before it stores or returns
   * it.
   */
  redactor: Redactor;
  /** Aborts when the gateway is about to stop. An action that is only waiting should then return what it has. */
  stopping: AbortSignal;
  /** Calls another tool as the same caller, with its own authorization, limits and audit record, and waits for its end. */
  callTool: (name: string, args: Record<string, unknown>) => Promise<CallResult>;
}

/** The body of a tool that runs in the gateway itself: a built-in tool, or a call to an upstream server. */
export type Action<Data = Record<string, unknown>> = (context: ActionContext) => Promise<CallResult<Data>>;

/** A policy's command with its arguments filled in. */
export interface BoundCommand {
  kind: 'command';
  command: Command;
  sandbox: Sandbox;
  variants: BoundVariant[];
}

/**
 * A tool with validated arguments. A command becomes an operation, which can outlast the call. An action ends with
 * the call.
 */
export type BoundTool = BoundCommand | { kind: 'action'; run: Action };

/** Everything that is needed to start an operation. */
export interface OperationRequest {
  command: Pick<Command, 'timeoutMs' | 'maxOutput' | 'alerts' | 'hints' | 'output'>;
  sandbox: Sandbox;
  variants: BoundVariant[];
  caller: Caller;
  auditContext: AuditContext;
  unattended?: boolean;
  /** Set by the webhook worker, which retries a delivery if the operation with this id never sent its command. */
  operationId?: string;
}

/** A tool as MCP's `tools/list` describes it. */
export interface ToolDefinition {
  name: string;
  title?: string;
  description: string;
  inputSchema: JsonSchema;
  outputSchema?: JsonSchema;
  annotations?: CommandAnnotations;
}

export type ToolFinder = (policy: Policy, name: string) => Tool | undefined;

/** What all tools have in common. */
export interface ToolMetadata {
  definition: ToolDefinition;
  /** Replaces `definition` for a tool whose description depends on the caller's role. */
  definitionForRole?: (role: Role) => ToolDefinition;
  isBuiltIn: boolean;
  callClass: CallClass;
  /** The arguments that hold bulk content, which the audit log omits. */
  unauditedArguments: string[];
  /** The names of the vault secrets that `bind` needs. */
  vaultSecrets?: string[];
  /** Returns the tool's name for metrics, if that differs from the name that was called. */
  metricLabel?: () => string;
}

/** A tool that runs a command or an action. */
export interface RunnableTool extends ToolMetadata {
  /**
   * Validates the arguments and returns what to run. Does no I/O. Throws a `Refusal` for invalid arguments.
   * `callTimeValues` holds the vault secrets and the caller's identity, for the policy's references to them.
   */
  bind(args: Record<string, unknown>, role: Role, callTimeValues: CallTimeValues): BoundTool;
}

/** A tool that only selects another tool, such as `bundle_call`. The call is admitted and audited under that tool's name. */
export interface DelegatingTool extends ToolMetadata {
  /** Validates the arguments and returns the call to make instead. Throws a `Refusal` for invalid arguments. */
  delegate(args: Record<string, unknown>, role: Role): { name: string; args: Record<string, unknown> };
}

export type Tool = RunnableTool | DelegatingTool;

/** One call of a tool, as it passes through the dispatcher. */
export interface ToolCall {
  caller: Caller;
  name: string;
  args: Record<string, unknown>;
  context: CallContext;
}
