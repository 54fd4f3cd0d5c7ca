import type { BoundVariant } from '../policy/commands/bind.ts';
import type { Annotations, Command, JsonSchema, Policy, Role, Sandbox } from '../policy/policy.ts';
import type { LateValues } from '../policy/references.ts';
import type { Lane } from '../rooms/call-counter.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { CallFacts } from './call-facts.ts';
import type { Caller } from './caller.ts';
import type { Operation } from './operation.ts';
import type { CallResult } from './result.ts';

/** How a call tells its client what is going on while it waits. */
export interface Progress {
  /** Text from outside Warroom must have been redacted. */
  note(text: string): void;
  /** Streams an operation's alerts, and its output from the start or from now on. */
  watch(operation: Operation, from: 'start' | 'now'): void;
}

export const NO_PROGRESS: Progress = { note() {}, watch() {} };

export interface CallContext {
  /** Aborts with a `Cancelled`. */
  signal: AbortSignal;
  progress: Progress;
  /** In place of the gateway's own `stopping`, for a call that came through another replica. */
  stopping?: AbortSignal;
  /** A command is waited for, whatever its `wait`. */
  untilEnd?: boolean;
  /** No agent asked for the call or reads its result: a client or a webhook made it by itself. */
  unattended?: boolean;
  /** What a hook's delivery brings to a command. */
  given?: { operationId: string; stdin: Buffer | undefined; env: Record<string, string> };
}

export interface ActionContext extends CallContext {
  caller: Caller;
  /** An action applies it to each text from a caller, a room or a server that it stores or puts in its result. */
  redactor: Redactor;
  /** Aborts when the gateway is about to stop: a call that only waits answers with what it has. */
  stopping: AbortSignal;
}

export type Action<Data = Record<string, unknown>> = (context: ActionContext) => Promise<CallResult<Data>>;

/** A tool bound to arguments. A command becomes an operation, which may outlast the call; an action does not. */
export type Bound =
  | { kind: 'command'; command: Command; sandbox: Sandbox; variants: BoundVariant[] }
  | { kind: 'action'; run: Action }
  /** The call is one of another tool. */
  | { kind: 'delegation'; name: string; args: Record<string, unknown> };

/** All that an operation is started from. */
export interface Job {
  command: Pick<Command, 'timeoutMs' | 'maxOutput' | 'alerts' | 'hints' | 'output'>;
  sandbox: Sandbox;
  variants: BoundVariant[];
  caller: Caller;
  facts: CallFacts;
  unattended?: boolean;
  /** Chosen by a caller that tries again where the command was never sent. */
  operationId?: string;
}

export interface Listing {
  name: string;
  title?: string;
  description: string;
  inputSchema: JsonSchema;
  outputSchema?: JsonSchema;
  annotations?: Annotations;
}

export type ToolFinder = (policy: Policy, name: string) => Tool | undefined;

export interface Tool {
  listing: Listing;
  /** Where the listing depends on who asks. */
  listingFor?: (role: Role) => Listing;
  builtIn: boolean;
  lane: Lane;
  /** Arguments that hold content, which the audit log leaves out. */
  unaudited: string[];
  /** The vault's secrets that `bind` needs. */
  vault?: string[];
  /** Its name for metrics, where that is not its own. */
  label?: () => string;
  /** Does no I/O. Throws a `Refusal`. */
  bind(args: Record<string, unknown>, role: Role, late: LateValues): Bound;
}
