import { setMaxListeners } from 'node:events';
import type { BuiltInName } from '../policy/built-ins.ts';
import type { RoomActivity } from '../rooms/activity.ts';
import type { Admission } from '../rooms/admission.ts';
import type { Tenure } from '../rooms/tenure.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import type { Log } from '../telemetry/log.ts';
import { FOREVER_MS, settlesWithin } from '../waiting.ts';
import type { Additions } from './additions.ts';
import { CallAudit } from './call-audit.ts';
import { type Caller, roomOf } from './caller.ts';
import type { OperationLookup } from './operation-lookup.ts';
import { CANCEL_WAIT_MS, type Operation } from './operation.ts';
import type { Operations } from './operations.ts';
import type { Recorder } from './recorder.ts';
import type { CallResult } from './result.ts';
import type {
  Action,
  Bound,
  BoundCommand,
  CallContext,
  Listing,
  RunnableTool,
  Tool,
  ToolCall,
  ToolFinder,
} from './tool.ts';
import { UnknownTool } from './unknown-tool-error.ts';
import { soleInvocation, withInput } from './variants.ts';

/** With `wait: 0`, a call still waits this long for its command to start, so that it can report a refusal. */
const START_WAIT_MS = 1000;

export interface CallsParts {
  find: ToolFinder;
  /** Lists the tools that the policy alone does not determine: those of upstream servers, and the room's presets. */
  listMore: (caller: Caller, redactor: Redactor) => Promise<Listing[]>;
  additions: Additions;
  secrets: SecretKeeper;
  lookup: OperationLookup;
  tenure: Tenure;
  activity: RoomActivity;
  admission: Admission;
  operations: Operations;
  recorder: Recorder;
  log: Log;
}

/**
 * Runs tool calls. Every call takes this one path, whether it came over MCP, from a webhook or as a file transfer.
 * To follow a call, read `#dispatch`.
 */
export class Calls {
  readonly #stopping = new AbortController();

  constructor(private readonly parts: CallsParts) {
    setMaxListeners(0, this.#stopping.signal);
  }

  /**
   * Calls a tool. A refusal or a failure is returned as a result with that status.
   * Throws `UnknownToolError` if the tool does not exist or the caller's role is not granted it.
   */
  call(
    caller: Caller,
    name: string,
    args: Record<string, unknown>,
    context: CallContext,
  ): Promise<CallResult> {
    return this.#handle({ caller, name, args, context }, this.#granted(caller, name));
  }

  /**
   * Like `call`, but never runs a policy's tool of the same name. If `action` is passed, it runs instead of the tool's
   * own action: that is how a file transfer gets the grants, limits and audit record of a workspace tool.
   */
  callBuiltIn(
    caller: Caller,
    name: BuiltInName,
    args: Record<string, unknown>,
    context: CallContext,
    action?: Action,
  ): Promise<CallResult> {
    const tool = this.hasBuiltIn(caller, name) ? this.#granted(caller, name) : undefined;
    return this.#handle(
      { caller, name, args, context },
      tool && action ? { ...tool, bind: () => ({ kind: 'action', run: action }) } : tool,
    );
  }

  /** Returns whether the role is granted this built-in tool, and no tool of the policy overrides it. */
  hasBuiltIn(caller: Pick<Caller, 'policy' | 'role'>, name: BuiltInName): boolean {
    return this.#granted(caller, name)?.builtIn === true;
  }

  /** Lists the role's commands and built-in tools, except those that it reaches through a bundle. */
  listFor({ policy, role }: Pick<Caller, 'policy' | 'role'>): Listing[] {
    const bundled = new Set(role.tools.has('bundle_list') ? role.bundles.flatMap(({ tools }) => tools) : []);
    return [...role.tools].flatMap((name) => {
      const tool = bundled.has(name) ? undefined : this.parts.find(policy, name);
      return tool?.listingFor?.(role) ?? tool?.listing ?? [];
    });
  }

  /** Also lists upstream servers' tools and the room's presets, unless the secrets to redact from them cannot be read. */
  async listAllFor(caller: Caller): Promise<Listing[]> {
    const { listMore, secrets } = this.parts;
    const redactor = await secrets.loadRedactor(caller).catch(() => undefined);
    return [...this.listFor(caller), ...(redactor ? await listMore(caller, redactor) : [])];
  }

  /** For graceful shutdown: makes every waiting call return what it has so far. The operations keep running. */
  stopWaiting(): void {
    this.#stopping.abort();
  }

  /** Surrounds `#dispatch` with what is not its concern: presets, delegation, and turning errors into results. */
  async #handle(call: ToolCall, tool: Tool | undefined): Promise<CallResult> {
    const { additions, activity, secrets, recorder, log } = this.parts;
    const { caller, name, args, context } = call;
    if (!caller.role.oversees) activity.noteCall(roomOf(caller));
    const callAudit = new CallAudit(call, tool, secrets.redactor(caller), recorder, log);
    // The other call audits itself. It is returned without `await`, so that the `catch` does not record its errors again.
    const redirect = (target: Pick<ToolCall, 'name' | 'args'>) =>
      this.call(caller, target.name, target.args, context);
    try {
      await secrets.loadRedactor(caller);
      callAudit.addArguments();
      if (tool && 'delegate' in tool) return redirect(tool.delegate(args, caller.role));
      const presetCall = tool ? undefined : await additions.expand(caller, name, args);
      if (presetCall) return redirect(presetCall);
      return await this.#dispatch(call, tool, callAudit);
    } catch (error) {
      return callAudit.recordError(error);
    }
  }

  /** The life of a tool call, in five steps. */
  async #dispatch(
    call: ToolCall,
    grantedTool: RunnableTool | undefined,
    callAudit: CallAudit,
  ): Promise<CallResult> {
    // 1. Authorize: the caller's role must be granted the tool.
    if (!grantedTool) throw new UnknownTool(call.name);

    // 2. Bind: validate the arguments, and build a command's argv from them.
    const bound = await this.#bind(call, grantedTool, callAudit);

    // 3. Admit: apply the tenant's rate limit and concurrency limit.
    const freeSlot = await this.#admit(call, grantedTool);

    // 4. Run: a command runs in the room's container, and an action runs in the gateway.
    const result =
      bound.kind === 'command'
        ? await this.#runCommand(call, bound, callAudit, freeSlot)
        : await this.#runAction(call, bound.run, callAudit.redactor).finally(freeSlot);

    // 5. Record: write the audit record and the metrics. A command may outlast the call, so `OperationRunner` records it.
    if (bound.kind === 'action') callAudit.recordResult(result);
    return result;
  }

  #granted({ policy, role }: Pick<Caller, 'policy' | 'role'>, name: string): Tool | undefined {
    const isGranted = role.tools.has(name) || (role.serverTools.has(name) && !policy.commands.has(name));
    return isGranted ? this.parts.find(policy, name) : undefined;
  }

  async #bind({ caller, args }: ToolCall, tool: RunnableTool, callAudit: CallAudit): Promise<Bound> {
    const vault = await this.parts.secrets.resolve(caller.tenant, tool.vault ?? []);
    const bound = tool.bind(args, caller.role, { vault, caller: caller.identity });
    const invocation = bound.kind === 'command' && soleInvocation(bound.variants);
    if (invocation) callAudit.addArgv(invocation);
    return bound;
  }

  /** Returns a function that releases the call's concurrency slot. Throws a `Refusal` if the call may not run now. */
  async #admit({ caller, context }: ToolCall, tool: RunnableTool): Promise<() => void> {
    const { recorder, tenure, admission, activity } = this.parts;
    const room = roomOf(caller);
    recorder.assertAvailable(caller.tenant);
    tenure.assertServes(room);
    const freeSlot = await admission.admit(room, caller.policy.limits, tool.lane, context.signal);
    if (!caller.role.oversees) activity.noteAdmittedCall(room);
    if (context.signal.aborted) freeSlot();
    context.signal.throwIfAborted();
    return freeSlot;
  }

  async #runAction({ caller, context }: ToolCall, action: Action, redactor: Redactor): Promise<CallResult> {
    return action({
      ...context,
      caller,
      redactor,
      stopping: context.stopping ?? this.#stopping.signal,
      callTool: (name, args) => this.call(caller, name, args, { ...context, untilEnd: true }),
    });
  }

  /** Starts an operation, which keeps the concurrency slot until it ends, and waits for it as long as the tool says. */
  async #runCommand(
    { caller, context }: ToolCall,
    { command, sandbox, variants }: BoundCommand,
    callAudit: CallAudit,
    freeSlot: () => void,
  ): Promise<CallResult> {
    const { given, unattended, untilEnd } = context;
    const job = {
      command,
      sandbox,
      variants: given ? withInput(variants, given) : variants,
      caller,
      facts: callAudit.facts,
      unattended,
      operationId: given?.operationId,
    };
    const operation = await this.parts.operations.start(job, freeSlot).catch((error: unknown) => {
      freeSlot();
      throw error;
    });
    callAudit.leaveToOperation();
    return this.#waitForResult(operation, untilEnd ? FOREVER_MS : command.waitMs, context);
  }

  /** Returns the operation's result, which has the status `running` if `waitMs` passes first. */
  async #waitForResult(operation: Operation, waitMs: number, context: CallContext): Promise<CallResult> {
    const { signal, progress, stopping = this.#stopping.signal } = context;
    progress.watch(operation, 'start');
    if (waitMs > 0) await settlesWithin(operation.ended, waitMs, signal, stopping);
    else await settlesWithin(operation.underWay, START_WAIT_MS, signal, stopping);
    if (signal.aborted) {
      operation.cancel();
      await settlesWithin(operation.ended, CANCEL_WAIT_MS, stopping);
    }
    const result = operation.result();
    // A caller that asked not to wait always gets `running`, however quickly the command finished.
    const reportAsRunning = waitMs === 0 && (result.status === 'succeeded' || result.status === 'failed');
    return this.parts.lookup.present(
      { id: operation.id, live: operation, redactor: operation.redactor },
      reportAsRunning ? operation.asRunning() : result,
    );
  }
}
