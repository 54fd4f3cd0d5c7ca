import { setMaxListeners } from 'node:events';
import { stackOf, WarroomError } from '../errors.ts';
import { isRecord } from '../policy/nesting.ts';
import { BUILT_INS, type BuiltInName } from '../policy/built-ins.ts';
import { quoted } from '../policy/names.ts';
import type { RoomActivity } from '../rooms/activity.ts';
import type { Admission } from '../rooms/admission.ts';
import type { Tenure } from '../rooms/tenure.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import type { Log } from '../telemetry/log.ts';
import { FOREVER_MS, settlesWithin } from '../waiting.ts';
import type { Additions } from './additions.ts';
import { auditedArgv, factsOf } from './call-facts.ts';
import type { OperationLookup } from './operation-lookup.ts';
import { CANCEL_WAIT_MS, type Operation } from './operation.ts';
import type { Operations } from './operations.ts';
import type { Recorder } from './recorder.ts';
import { type CallResult, INTERNAL_ERROR, resultOfVerdict, type Verdict, verdictOfError } from './result.ts';
import { type Caller, roomOf } from './caller.ts';
import type { Action, CallContext, Listing, Tool, ToolFinder } from './tool.ts';
import { soleInvocation, withInput } from './variants.ts';

/** With `wait: 0`, a call waits this long at most to see its command start, so that a refusal comes as one. */
const START_WAIT_MS = 1000;

const UNKNOWN = '(unknown)';

/** The same for a tool that does not exist and one that is not granted. */
export class UnknownTool extends WarroomError {
  constructor(name: string) {
    super('unknown_tool', `Unknown tool: ${quoted(name)}`);
  }
}

export interface CallsParts {
  find: ToolFinder;
  /** The tools of other servers and the room's presets, which must be asked for. */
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

/** The one path that every call takes, whether it came over MCP or as a file transfer. */
export class Calls {
  readonly #stopping = new AbortController();

  constructor(private readonly parts: CallsParts) {
    setMaxListeners(0, this.#stopping.signal);
  }

  /** The tools of its bundles are left out. */
  listFor({ policy, role }: Pick<Caller, 'policy' | 'role'>): Listing[] {
    const bundled = new Set(role.tools.has('bundle_list') ? role.bundles.flatMap(({ tools }) => tools) : []);
    return [...role.tools].flatMap((name) => {
      const tool = bundled.has(name) ? undefined : this.parts.find(policy, name);
      return tool?.listingFor?.(role) ?? tool?.listing ?? [];
    });
  }

  /** With the tools of other servers, and the presets. */
  async listAllFor(caller: Caller): Promise<Listing[]> {
    const { listMore, secrets } = this.parts;
    const redactor = await secrets.loadRedactor(caller).catch(() => undefined);
    return [...this.listFor(caller), ...(redactor ? await listMore(caller, redactor) : [])];
  }

  /** False also where a tool of the policy hides the built-in one. */
  hasBuiltIn(caller: Pick<Caller, 'policy' | 'role'>, name: BuiltInName): boolean {
    return this.#granted(caller, name)?.builtIn === true;
  }

  call(
    caller: Caller,
    name: string,
    args: Record<string, unknown>,
    context: CallContext,
  ): Promise<CallResult> {
    return this.#pass(caller, name, this.#granted(caller, name), args, context);
  }

  /** A call of a built-in tool and of no other, which may do `action` in place of the tool's own. */
  callBuiltIn(
    caller: Caller,
    name: BuiltInName,
    args: Record<string, unknown>,
    context: CallContext,
    action?: Action,
  ) {
    const tool = this.hasBuiltIn(caller, name) ? this.#granted(caller, name) : undefined;
    return this.#pass(
      caller,
      name,
      tool && action ? { ...tool, bind: () => ({ kind: 'action', run: action }) } : tool,
      args,
      context,
    );
  }

  /** Calls that are waiting answer with what they have. Their operations run on. */
  stopWaiting(): void {
    this.#stopping.abort();
  }

  #granted({ policy, role }: Pick<Caller, 'policy' | 'role'>, name: string): Tool | undefined {
    const isGranted = role.tools.has(name) || (role.serverTools.has(name) && !policy.commands.has(name));
    return isGranted ? this.parts.find(policy, name) : undefined;
  }

  /** Authorise, bind, admit, run, record. */
  async #pass(
    caller: Caller,
    name: string,
    tool: Tool | undefined,
    args: Record<string, unknown>,
    context: CallContext,
  ): Promise<CallResult> {
    const { tenure, secrets, admission, operations, recorder, log } = this.parts;
    const activity = caller.role.oversees ? undefined : this.parts.activity;
    activity?.noteCall(roomOf(caller));
    const began = performance.now();
    const elapsed = () => Math.round(performance.now() - began);
    const redactor = secrets.redactor(caller);
    const isKnown = caller.policy.commands.has(name) || BUILT_INS.some((each) => each === name);
    // Until the tenant's secrets are known, nothing that the caller sent can be recorded.
    let facts = factsOf(caller, isKnown ? name : UNKNOWN, {}, []);
    const record = (verdict: Verdict) => {
      const label = isKnown ? name : redactor.text(tool?.label?.() ?? UNKNOWN);
      recorder.call(facts, verdict, elapsed(), label);
    };

    const { stopping = this.#stopping.signal } = context;
    let freeSlot: (() => void) | undefined;
    try {
      await secrets.loadRedactor(caller);
      const { properties } = tool?.listing.inputSchema ?? {};
      const parameters = isRecord(properties) ? properties : undefined;
      facts = factsOf(
        caller,
        isKnown ? name : redactor.text(name),
        tool ? args : {},
        tool?.unaudited ?? [],
        redactor,
        parameters,
      );
      const preset = !tool && (await this.parts.additions.expand(caller, name, args));
      if (preset) return this.call(caller, preset.name, preset.args, context);
      if (!tool) throw new UnknownTool(name);
      const vault = await secrets.resolve(caller.tenant, tool.vault ?? []);
      const bound = tool.bind(args, caller.role, { vault, caller: caller.identity });
      if (bound.kind === 'delegation') return this.call(caller, bound.name, bound.args, context);
      const invocation = bound.kind === 'command' && soleInvocation(bound.variants);
      if (invocation) Object.assign(facts, auditedArgv(invocation, redactor));

      const room = roomOf(caller);
      recorder.assertAvailable(caller.tenant);
      tenure.assertServes(room);
      freeSlot = await admission.admit(room, caller.policy.limits, tool.lane, context.signal);
      activity?.noteAdmittedCall(room);
      context.signal.throwIfAborted();

      if (bound.kind === 'command') {
        const { given, unattended } = context;
        const variants = given ? withInput(bound.variants, given) : bound.variants;
        const job = { ...bound, variants, caller, facts, unattended, operationId: given?.operationId };
        const operation = await operations.start(job, freeSlot);
        // The operation has the slot from here on, and is recorded when it ends.
        freeSlot = undefined;
        return this.#answerFor(operation, context.untilEnd ? FOREVER_MS : bound.command.waitMs, {
          ...context,
          stopping,
        });
      }
      const result = await bound.run({ ...context, caller, redactor, stopping });
      // The status of a built-in tool's result may be that of the operation which it was asked about.
      record(
        tool.builtIn ? { status: 'succeeded' } : { status: result.data.status, message: result.data.message },
      );
      return result;
    } catch (error) {
      if (error instanceof UnknownTool) {
        record({ status: 'refused', code: error.code });
        throw new UnknownTool(isKnown ? name : redactor.text(name));
      }
      recorder.noteError(error);
      const redact = (message: string) => redactor.message(message, args);
      const known = verdictOfError(error);
      if (!known)
        log.error({ cause: redact(stackOf(error)), tool: facts.tool }, 'a call failed in the gateway');
      const verdict = known ? { ...known, message: redact(known.message ?? '') } : INTERNAL_ERROR;
      record(verdict);
      return resultOfVerdict(verdict, elapsed());
    } finally {
      freeSlot?.();
    }
  }

  async #answerFor(
    operation: Operation,
    waitMs: number,
    { signal, progress, stopping }: CallContext & { stopping: AbortSignal },
  ): Promise<CallResult> {
    progress.watch(operation, 'start');
    await settlesWithin(
      waitMs > 0 ? operation.ended : operation.underWay,
      waitMs || START_WAIT_MS,
      signal,
      stopping,
    );
    if (signal.aborted) {
      operation.cancel();
      await settlesWithin(operation.ended, CANCEL_WAIT_MS, stopping);
    }
    const result = operation.result();
    // A caller that asked not to wait gets the same answer however quick the command was.
    const asRunning = waitMs === 0 && (result.status === 'succeeded' || result.status === 'failed');
    return this.parts.lookup.present(
      { id: operation.id, live: operation, redactor: operation.redactor },
      asRunning ? operation.asRunning() : result,
    );
  }
}
