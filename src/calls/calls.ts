import { setMaxListeners } from 'node:events';
import { WarroomError } from '../errors.ts';
import type { BuiltInName } from '../policy/grants.ts';
import { quoted } from '../policy/names.ts';
import type { Role } from '../policy/policy.ts';
import type { Admission } from '../rooms/admission.ts';
import type { Tenure } from '../rooms/tenure.ts';
import type { Log } from '../telemetry/log.ts';
import { settlesWithin } from '../waiting.ts';
import { clipArgv, factsOf } from './call-facts.ts';
import { CANCEL_WAIT_MS, type Operation } from './operation.ts';
import type { Operations } from './operations.ts';
import type { Recorder } from './recorder.ts';
import {
  type CallResult,
  INTERNAL_ERROR,
  resultOfOperation,
  resultOfVerdict,
  verdictOfError,
} from './result.ts';
import type { Caller } from './caller.ts';
import type { Action, CallContext, Listing, Tool } from './tool.ts';

/** With `wait: 0`, a call waits this long at most to see its command start, so that a refusal comes as one. */
const START_WAIT_MS = 1000;

/** The same for a tool that does not exist and one that is not granted. */
export class UnknownTool extends WarroomError {
  constructor(name: string) {
    super('unknown_tool', `Unknown tool: ${quoted(name)}`);
  }
}

export interface CallsParts {
  tools: Map<string, Tool>;
  tenure: Tenure;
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

  listFor(role: Role): Listing[] {
    return [...role.tools].flatMap((name) => this.parts.tools.get(name)?.listing ?? []);
  }

  /** False also where a tool of the policy hides the built-in one. */
  hasBuiltIn(role: Role, name: BuiltInName): boolean {
    return role.tools.has(name) && this.parts.tools.get(name)?.builtIn === true;
  }

  call(
    caller: Caller,
    name: string,
    args: Record<string, unknown>,
    context: CallContext,
  ): Promise<CallResult> {
    return this.#pass(
      caller,
      name,
      caller.role.tools.has(name) ? this.parts.tools.get(name) : undefined,
      args,
      context,
    );
  }

  /** A call of a built-in tool and of no other, which may do `action` in place of the tool's own. */
  callBuiltIn(
    caller: Caller,
    name: BuiltInName,
    args: Record<string, unknown>,
    context: CallContext,
    action?: Action,
  ) {
    const tool = this.hasBuiltIn(caller.role, name) ? this.parts.tools.get(name) : undefined;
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

  /** Authorise, bind, admit, run, record. */
  async #pass(
    caller: Caller,
    name: string,
    tool: Tool | undefined,
    args: Record<string, unknown>,
    context: CallContext,
  ) {
    const { tenure, admission, operations, recorder, log } = this.parts;
    const began = performance.now();
    const elapsed = () => Math.round(performance.now() - began);
    const facts = factsOf(caller, name, tool ? args : {}, tool?.unaudited ?? []);
    if (!tool) {
      const error = new UnknownTool(name);
      recorder.call(facts, { status: 'refused', code: error.code }, elapsed(), this.parts.tools.has(name));
      throw error;
    }

    const { stopping = this.#stopping.signal } = context;
    let freeSlot: (() => void) | undefined;
    try {
      const bound = tool.bind(args, caller.role);
      if (bound.kind === 'command') facts.argv = clipArgv(bound.invocation.argv);

      recorder.assertAvailable();
      tenure.assertServes({ tenant: caller.tenant, name: caller.room });
      freeSlot = await admission.admit(caller.tenant, caller.room, tool.lane, context.signal);
      context.signal.throwIfAborted();

      if (bound.kind === 'command') {
        const operation = await operations.start(bound, facts, freeSlot);
        // The operation has the slot from here on, and is recorded when it ends.
        freeSlot = undefined;
        return this.#answerFor(operation, bound.command.waitMs, { ...context, stopping });
      }
      const result = await bound.run({ ...context, caller, stopping });
      recorder.call(facts, { status: 'succeeded' }, elapsed());
      return result;
    } catch (error) {
      const verdict = verdictOfError(error) ?? INTERNAL_ERROR;
      if (verdict === INTERNAL_ERROR) log.error({ err: error, tool: name }, 'a call failed in the gateway');
      recorder.call(facts, verdict, elapsed());
      return resultOfVerdict(verdict, elapsed());
    } finally {
      freeSlot?.();
    }
  }

  async #answerFor(
    operation: Operation,
    waitMs: number,
    { signal, progress, stopping }: Required<CallContext>,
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
    return resultOfOperation(asRunning ? operation.asRunning() : result);
  }
}
