import { getErrorStack } from '../../errors.ts';
import { BUILT_IN_TOOL_NAMES } from '../../policy/built-in-tools.ts';
import type { Invocation } from '../../policy/commands/bind-variants.ts';
import { isRecord } from '../../util/json-values.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import type { Log } from '../../telemetry/log.ts';
import { buildAuditArgv, type AuditContext, buildAuditContext } from './audit-context.ts';
import type { AuditWriter } from './audit-writer.ts';
import { type CallResult, INTERNAL_ERROR, outcomeToResult, type Outcome, errorToOutcome } from '../result.ts';
import type { Tool, ToolCall } from '../tool.ts';
import { UnknownToolError } from '../unknown-tool-error.ts';

const UNKNOWN_TOOL_NAME = '(unknown)';

/**
 * Collects the audit record of one tool call as the call proceeds. It writes the record of an action or of a call
 * that fails early. Once a command's operation has started, `OperationRunner` writes the record instead.
 */
export class CallAudit {
  readonly #startedAt = performance.now();
  /** Whether the policy or Warroom defines the tool's name. Any other name is the caller's text, and must be redacted. */
  readonly #isKnownName: boolean;
  #auditContext: AuditContext | undefined;
  #isLeftToOperation = false;

  constructor(
    private readonly call: ToolCall,
    private readonly tool: Tool | undefined,
    readonly redactor: Redactor,
    private readonly audit: AuditWriter,
    private readonly log: Log,
  ) {
    const { caller, name } = call;
    this.#isKnownName =
      caller.policy.commands.has(name) || BUILT_IN_TOOL_NAMES.some((builtIn) => builtIn === name);
  }

  /** What is recorded about the call, apart from its outcome. It holds none of the caller's text until `addArguments`. */
  get auditContext(): AuditContext {
    const { caller, name } = this.call;
    return (this.#auditContext ??= buildAuditContext(
      caller,
      this.#isKnownName ? name : UNKNOWN_TOOL_NAME,
      {},
      [],
    ));
  }

  /** Adds the redacted tool name and arguments. The redactor must have loaded the tenant's secrets. */
  addArguments(): void {
    const { call, tool, redactor } = this;
    const { properties } = tool?.definition.inputSchema ?? {};
    const parameters = isRecord(properties) ? properties : undefined;
    const args = tool ? call.args : {};
    this.#auditContext = buildAuditContext(
      call.caller,
      this.#redactedName(),
      args,
      tool?.unauditedArguments ?? [],
      redactor,
      parameters,
    );
  }

  addArgv(invocation: Invocation): void {
    Object.assign(this.auditContext, buildAuditArgv(invocation, this.redactor));
  }

  /** Marks that an operation has started, which writes the call's record itself when it ends. */
  leaveToOperation(): void {
    this.#isLeftToOperation = true;
  }

  /** Records an action that returned a result. */
  recordResult({ data: { status, message } }: CallResult): void {
    // The status in a built-in tool's result may describe the operation that the tool was asked about.
    this.#record(this.tool?.isBuiltIn ? { status: 'succeeded' } : { status, message });
  }

  /** Records a call that threw, and returns the error as a result. Rethrows `UnknownToolError`, which is a protocol error. */
  recordError(error: unknown): CallResult {
    if (this.#isLeftToOperation) throw error;
    if (error instanceof UnknownToolError) {
      this.#record({ status: 'refused', code: error.code });
      throw new UnknownToolError(this.#redactedName());
    }
    this.audit.trackStoreError(error);
    const redact = (message: string) => this.redactor.redactErrorMessage(message, this.call.args);
    const expected = errorToOutcome(error);
    if (!expected)
      this.log.error(
        { cause: redact(getErrorStack(error)), tool: this.auditContext.tool },
        'a call failed in the gateway',
      );
    const outcome = expected ? { ...expected, message: redact(expected.message ?? '') } : INTERNAL_ERROR;
    this.#record(outcome);
    return outcomeToResult(outcome, this.#elapsedMs());
  }

  #record(outcome: Outcome): void {
    const metricLabel = this.#isKnownName
      ? this.call.name
      : this.redactor.redactText(this.tool?.metricLabel?.() ?? UNKNOWN_TOOL_NAME);
    this.audit.recordCall(this.auditContext, outcome, this.#elapsedMs(), metricLabel);
  }

  #redactedName(): string {
    return this.#isKnownName ? this.call.name : this.redactor.redactText(this.call.name);
  }

  #elapsedMs(): number {
    return Math.round(performance.now() - this.#startedAt);
  }
}
