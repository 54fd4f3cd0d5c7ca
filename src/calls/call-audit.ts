import { stackOf } from '../errors.ts';
import { BUILT_INS } from '../policy/built-ins.ts';
import type { Invocation } from '../policy/commands/bind.ts';
import { isRecord } from '../policy/nesting.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { Log } from '../telemetry/log.ts';
import { auditedArgv, type CallFacts, factsOf } from './call-facts.ts';
import type { Recorder } from './recorder.ts';
import { type CallResult, INTERNAL_ERROR, resultOfVerdict, type Verdict, verdictOfError } from './result.ts';
import type { Tool, ToolCall } from './tool.ts';
import { UnknownTool } from './unknown-tool-error.ts';

const UNKNOWN_TOOL_NAME = '(unknown)';

/** Collects the audit record of one tool call as the call proceeds, and writes it when the call ends. */
export class CallAudit {
  readonly #startedAt = performance.now();
  /** Whether the policy or Warroom defines the tool's name. Any other name is the caller's text, and must be redacted. */
  readonly #isKnownName: boolean;
  #facts: CallFacts | undefined;
  #isLeftToOperation = false;

  constructor(
    private readonly call: ToolCall,
    private readonly tool: Tool | undefined,
    readonly redactor: Redactor,
    private readonly recorder: Recorder,
    private readonly log: Log,
  ) {
    const { caller, name } = call;
    this.#isKnownName = caller.policy.commands.has(name) || BUILT_INS.some((builtIn) => builtIn === name);
  }

  /** What is recorded about the call, apart from its outcome. It holds none of the caller's text until `addArguments`. */
  get facts(): CallFacts {
    const { caller, name } = this.call;
    return (this.#facts ??= factsOf(caller, this.#isKnownName ? name : UNKNOWN_TOOL_NAME, {}, []));
  }

  /** Adds the redacted tool name and arguments. The redactor must have loaded the tenant's secrets. */
  addArguments(): void {
    const { call, tool, redactor } = this;
    const { properties } = tool?.listing.inputSchema ?? {};
    const parameters = isRecord(properties) ? properties : undefined;
    const args = tool ? call.args : {};
    this.#facts = factsOf(
      call.caller,
      this.#redactedName(),
      args,
      tool?.unaudited ?? [],
      redactor,
      parameters,
    );
  }

  addArgv(invocation: Invocation): void {
    Object.assign(this.facts, auditedArgv(invocation, this.redactor));
  }

  /** Marks that an operation has started, which writes the call's record itself when it ends. */
  leaveToOperation(): void {
    this.#isLeftToOperation = true;
  }

  /** Records an action that returned a result. */
  recordResult({ data: { status, message } }: CallResult): void {
    // The status in a built-in tool's result may describe the operation that the tool was asked about.
    this.#record(this.tool?.builtIn ? { status: 'succeeded' } : { status, message });
  }

  /** Records a call that threw, and returns the error as a result. Rethrows `UnknownToolError`, which is a protocol error. */
  recordError(error: unknown): CallResult {
    if (this.#isLeftToOperation) throw error;
    if (error instanceof UnknownTool) {
      this.#record({ status: 'refused', code: error.code });
      throw new UnknownTool(this.#redactedName());
    }
    this.recorder.noteError(error);
    const redact = (message: string) => this.redactor.message(message, this.call.args);
    const expected = verdictOfError(error);
    if (!expected)
      this.log.error(
        { cause: redact(stackOf(error)), tool: this.facts.tool },
        'a call failed in the gateway',
      );
    const verdict = expected ? { ...expected, message: redact(expected.message ?? '') } : INTERNAL_ERROR;
    this.#record(verdict);
    return resultOfVerdict(verdict, this.#elapsedMs());
  }

  #record(verdict: Verdict): void {
    const metricLabel = this.#isKnownName
      ? this.call.name
      : this.redactor.text(this.tool?.label?.() ?? UNKNOWN_TOOL_NAME);
    this.recorder.call(this.facts, verdict, this.#elapsedMs(), metricLabel);
  }

  #redactedName(): string {
    return this.#isKnownName ? this.call.name : this.redactor.text(this.call.name);
  }

  #elapsedMs(): number {
    return Math.round(performance.now() - this.#startedAt);
  }
}
