import { setMaxListeners } from 'node:events';
import type { BuiltInName } from '../policy/built-in-tools.ts';
import type { RoomActivity } from '../rooms/room-activity.ts';
import type { AdmissionController } from '../rooms/limits/admission-controller.ts';
import type { RoomOwnership } from '../rooms/room-ownership.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretResolver } from '../secrets/secret-resolver.ts';
import type { Log } from '../telemetry/log.ts';
import { MAX_TIMER_MS, settlesWithin } from '../util/async.ts';
import type { RuntimeDefinitions } from './runtime-definitions.ts';
import { CallAudit } from './audit/call-audit.ts';
import { type Caller, toRoomKey } from './caller.ts';
import type { OperationLookup } from './operations/operation-lookup.ts';
import { CANCEL_WAIT_MS, type Operation } from './operations/operation.ts';
import type { OperationRunner } from './operations/operation-runner.ts';
import type { AuditWriter } from './audit/audit-writer.ts';
import type { CallResult } from './result.ts';
import type {
  Action,
  BoundTool,
  BoundCommand,
  CallContext,
  ToolDefinition,
  OperationRequest,
  RunnableTool,
  Tool,
  ToolCall,
  ToolFinder,
} from './tool.ts';
import { describeTool, prepareArguments } from './tool-defaults.ts';
import { UnknownToolError } from './unknown-tool-error.ts';
import { findUnconditionalInvocation, withWebhookInput } from './operations/variants.ts';

/** With `wait: 0`, a call still waits this long for its command to start, so that it can report a refusal. */
const START_WAIT_MS = 1000;

export interface ToolDispatcherDeps {
  findTool: ToolFinder;
  /** Lists the tools that the policy alone does not determine: those of upstream servers, and the room's presets. */
  listDynamicTools: (caller: Caller, redactor: Redactor) => Promise<ToolDefinition[]>;
  runtimeDefinitions: RuntimeDefinitions;
  secrets: SecretResolver;
  operationLookup: OperationLookup;
  ownership: RoomOwnership;
  activity: RoomActivity;
  admission: AdmissionController;
  operationRunner: OperationRunner;
  audit: AuditWriter;
  log: Log;
}

/**
 * Runs tool calls. Every call takes this one path, whether it came over MCP, from a webhook or as a file transfer.
 * To follow a call, read `#dispatch`.
 */
export class ToolDispatcher {
  readonly #stopping = new AbortController();

  constructor(private readonly deps: ToolDispatcherDeps) {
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
    const tool = this.#findGrantedTool(caller, name);
    const preparedArgs = tool ? prepareArguments(tool, caller.policy, args) : args;
    return this.#resolveAndDispatch({ caller, name, args: preparedArgs, context }, tool);
  }

  /**
   * Like `call`, but ignores the policy's `toolDefaults`, and never runs a policy's tool of the same name.
   * If `action` is passed, it runs instead of the tool's
   * own action: that is how a file transfer gets the grants, limits and audit record of a workspace tool.
   */
  callBuiltIn(
    caller: Caller,
    name: BuiltInName,
    args: Record<string, unknown>,
    context: CallContext,
    action?: Action,
  ): Promise<CallResult> {
    const tool = this.hasBuiltIn(caller, name) ? this.#findGrantedTool(caller, name) : undefined;
    return this.#resolveAndDispatch(
      { caller, name, args, context },
      tool && action ? { ...tool, bind: () => ({ kind: 'action', run: action }) } : tool,
    );
  }

  /** Returns whether the role is granted this built-in tool, and no tool of the policy overrides it. */
  hasBuiltIn(caller: Pick<Caller, 'policy' | 'role'>, name: BuiltInName): boolean {
    return this.#findGrantedTool(caller, name)?.isBuiltIn === true;
  }

  /** Lists the role's commands and built-in tools, except those that it reaches through a bundle. */
  listStaticTools({ policy, role }: Pick<Caller, 'policy' | 'role'>): ToolDefinition[] {
    const bundled = new Set(role.tools.has('bundle_list') ? role.bundles.flatMap(({ tools }) => tools) : []);
    return [...role.tools].flatMap((name) => {
      const tool = bundled.has(name) ? undefined : this.deps.findTool(policy, name);
      return tool ? describeTool(tool, policy, role) : [];
    });
  }

  /** Also lists upstream servers' tools and the room's presets, unless the secrets to redact from them cannot be read. */
  async listTools(caller: Caller): Promise<ToolDefinition[]> {
    const { listDynamicTools, secrets } = this.deps;
    const redactor = await secrets.loadRedactor(caller).catch(() => undefined);
    return [...this.listStaticTools(caller), ...(redactor ? await listDynamicTools(caller, redactor) : [])];
  }

  /** For graceful shutdown: makes every waiting call return what it has so far. The operations keep running. */
  stopWaiting(): void {
    this.#stopping.abort();
  }

  /** Surrounds `#dispatch` with what is not its concern: presets, delegation, and turning errors into results. */
  async #resolveAndDispatch(call: ToolCall, tool: Tool | undefined): Promise<CallResult> {
    const { runtimeDefinitions, activity, secrets, audit, log } = this.deps;
    const { caller, name, args, context } = call;
    if (!caller.role.isOperator) activity.markUsed(toRoomKey(caller));
    const callAudit = new CallAudit(call, tool, secrets.getCachedRedactor(caller), audit, log);
    // A preset or a delegating tool stands for a call of another tool, which has its own audit record. That call is
    // returned without `await`, so that the `catch` below does not record its errors a second time.
    const redirect = (target: Pick<ToolCall, 'name' | 'args'>) =>
      this.call(caller, target.name, target.args, context);
    try {
      await secrets.loadRedactor(caller);
      callAudit.addArguments();
      if (tool && 'delegate' in tool) return redirect(tool.delegate(args, caller.role));
      const presetCall = tool ? undefined : await runtimeDefinitions.expandPreset(caller, name, args);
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
    if (!grantedTool) throw new UnknownToolError(call.name);

    // 2. Bind: validate the arguments, and build a command's argv from them (see `createCommandTool`).
    const bound = await this.#bind(call, grantedTool, callAudit);

    // 3. Admit: apply the tenant's rate limit and concurrency limit.
    const releaseSlot = await this.#admit(call, grantedTool);

    // 4. Run: a command runs in the room's container, and an action runs in the gateway.
    const result =
      bound.kind === 'command'
        ? await this.#runCommand(call, bound, callAudit, releaseSlot)
        : await this.#runAction(call, bound.run, callAudit.redactor).finally(releaseSlot);

    // 5. Record: write the audit record and the metrics. A command may outlast the call, so `OperationRunner` records it.
    if (bound.kind === 'action') callAudit.recordResult(result);
    return result;
  }

  #findGrantedTool({ policy, role }: Pick<Caller, 'policy' | 'role'>, name: string): Tool | undefined {
    const isGranted = role.tools.has(name) || (role.serverTools.has(name) && !policy.commands.has(name));
    return isGranted ? this.deps.findTool(policy, name) : undefined;
  }

  async #bind({ caller, args }: ToolCall, tool: RunnableTool, callAudit: CallAudit): Promise<BoundTool> {
    const vault = await this.deps.secrets.resolve(caller.tenant, tool.vaultSecrets ?? []);
    const bound = tool.bind(args, caller.role, { vault, caller: caller.identity });
    const invocation = bound.kind === 'command' && findUnconditionalInvocation(bound.variants);
    if (invocation) callAudit.addArgv(invocation);
    return bound;
  }

  /** Returns a function that releases the call's concurrency slot. Throws a `Refusal` if the call may not run now. */
  async #admit({ caller, context }: ToolCall, tool: RunnableTool): Promise<() => void> {
    const { audit, ownership, admission, activity } = this.deps;
    const room = toRoomKey(caller);
    audit.assertAvailable(caller.tenant);
    ownership.assertOwns(room);
    const releaseSlot = await admission.admit(room, caller.policy.limits, tool.callClass, context.signal);
    if (!caller.role.isOperator) activity.markUsedAndQueueWrite(room);
    if (context.signal.aborted) releaseSlot();
    context.signal.throwIfAborted();
    return releaseSlot;
  }

  async #runAction({ caller, context }: ToolCall, action: Action, redactor: Redactor): Promise<CallResult> {
    return action({
      ...context,
      caller,
      redactor,
      stopping: context.stopping ?? this.#stopping.signal,
      callTool: (name, args) => this.call(caller, name, args, { ...context, waitUntilDone: true }),
    });
  }

  /** Starts an operation, which keeps the concurrency slot until it ends, and waits for it as long as the tool says. */
  async #runCommand(
    { caller, context }: ToolCall,
    { command, sandbox, variants }: BoundCommand,
    callAudit: CallAudit,
    releaseSlot: () => void,
  ): Promise<CallResult> {
    const { webhookInput, unattended, waitUntilDone } = context;
    const request: OperationRequest = {
      command,
      sandbox,
      variants: webhookInput ? withWebhookInput(variants, webhookInput) : variants,
      caller,
      auditContext: callAudit.auditContext,
      unattended,
      operationId: webhookInput?.operationId,
    };
    const operation = await this.deps.operationRunner.start(request, releaseSlot).catch((error: unknown) => {
      releaseSlot();
      throw error;
    });
    callAudit.leaveToOperation();
    return this.#waitForResult(operation, waitUntilDone ? MAX_TIMER_MS : command.waitMs, context);
  }

  /** Returns the operation's result, which has the status `running` if `waitMs` passes first. */
  async #waitForResult(operation: Operation, waitMs: number, context: CallContext): Promise<CallResult> {
    const { signal, progress, stopping = this.#stopping.signal } = context;
    progress.watch(operation, 'start');
    if (waitMs > 0) await settlesWithin(operation.ended, waitMs, signal, stopping);
    else await settlesWithin(operation.started, START_WAIT_MS, signal, stopping);
    if (signal.aborted) {
      operation.cancel();
      await settlesWithin(operation.ended, CANCEL_WAIT_MS, stopping);
    }
    const result = operation.result();
    // A caller that asked not to wait gets `running` even if the command has already exited, so that the result does
    // not depend on timing.
    const reportAsRunning = waitMs === 0 && (result.status === 'succeeded' || result.status === 'failed');
    return this.deps.operationLookup.toCallResult(
      { id: operation.id, live: operation, redactor: operation.redactor },
      reportAsRunning ? operation.runningResult() : result,
    );
  }
}
