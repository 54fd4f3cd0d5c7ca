import { randomUUID } from 'node:crypto';
import type { AlertRule, FailureHint, OutputFormat } from '../../policy/policy.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import type { StoredChunk } from '../../store/table-stores/operation-store.ts';
import { createDeferred } from '../../util/async.ts';
import { WireError } from '../../wire/frames.ts';
import type { OutputChunk } from '../../wire/output-chunk.ts';
import { type StreamOffsets, type StreamName, STREAM_NAMES } from '../../wire/requests.ts';
import { AlertScanner } from '../output/alert-scanner.ts';
import type { AuditContext } from '../audit/audit-context.ts';
import { matchHints } from '../output/hints.ts';
import { OutputSpool } from '../output/output-spool.ts';
import { redactOperation } from '../redaction.ts';
import { CancelledError, type OperationResult, type Outcome } from '../result.ts';
import { OutputPreview } from '../output/output-preview.ts';
import { isBinary } from '../output/typed-output.ts';
import { OutputRedactor } from '../output/output-redactor.ts';

/** How long a call that cancels an operation waits for it to end, so that it can report the outcome. */
export const CANCEL_WAIT_MS = 10_000;

/**
 * Everything that a later gateway needs to finish an operation, whatever its policy says by then. It is stored as
 * JSON, so its keys cannot be renamed.
 */
export interface OperationSpec {
  /** The audit context of the call that started the operation. */
  facts: AuditContext;
  /** If the caller has a dynamic role, the policy role that it derives from. */
  root?: string;
  image: string | undefined;
  timeoutMs: number;
  memory: number;
  disk: number;
  maxOutput: number;
  alerts: AlertRule[];
  hints?: FailureHint[];
  output?: OutputFormat;
  /**
   * True for a webhook's operation until just before its command is sent, so that a delivery that never ran can be
   * retried.
   */
  unsent?: boolean;
}

/** Returns an id that sorts by time, so that new rows are appended to the end of the store's index. */
export function newOperationId(): string {
  return `op_${Date.now().toString(36)}${randomUUID().slice(-12)}`;
}

/** The gateway's in-memory state of one run of a command, from its start until its result is stored. */
export class Operation {
  /** The output on its way to the store. */
  readonly spools: Record<StreamName, OutputSpool>;
  /** The part of the output that results and progress notifications show. */
  readonly previews: Record<StreamName, OutputPreview>;
  readonly alerts: AlertScanner;
  /** What the operation is waiting for, such as a container start. It is unset once it has its container. */
  waitingFor: string | undefined;

  readonly #started = createDeferred();
  /**
   * Resolves when roomd reports that the command is running, or when the operation ends for any reason. roomd sends
   * that report only when it begins to stream output, which it never does for a command that exits quickly.
   */
  readonly started = this.#started.promise;
  hasStarted = false;
  readonly #ended = createDeferred();
  readonly ended = this.#ended.promise;
  #finalResult: OperationResult | undefined;
  readonly #cancellation = new AbortController();
  readonly #outputRedactors: Record<StreamName, OutputRedactor>;

  /** `injectedSecrets` holds every encoding of the secrets that the caller's role has access to. */
  constructor(
    readonly id: string,
    readonly spec: OperationSpec,
    readonly startedAt: number,
    readonly redactor: Redactor,
    injectedSecrets: string[],
  ) {
    const injectedBytes = injectedSecrets.map((encoding) => Buffer.from(encoding));
    const createOutputRedactor = (stream: StreamName) =>
      new OutputRedactor(redactor.getEncodings, injectedBytes, (offset, bytes) =>
        this.#addRedacted(stream, offset, bytes),
      );
    const createSpool = (stream: StreamName) =>
      new OutputSpool(stream, (bytes) => this.#outputRedactors[stream].redact(bytes));
    this.#outputRedactors = {
      stdout: createOutputRedactor('stdout'),
      stderr: createOutputRedactor('stderr'),
    };
    this.spools = { stdout: createSpool('stdout'), stderr: createSpool('stderr') };
    this.previews = { stdout: new OutputPreview(spec.maxOutput), stderr: new OutputPreview(spec.maxOutput) };
    this.alerts = new AlertScanner(spec.alerts);
  }

  /** The streams that hold text. Standard output does not if the tool's output is binary. */
  get textStreams(): readonly StreamName[] {
    return isBinary(this.spec.output) ? ['stderr'] : STREAM_NAMES;
  }

  get isRunning(): boolean {
    return this.#finalResult === undefined;
  }

  get cancellation(): AbortSignal {
    return this.#cancellation.signal;
  }

  cancel(): void {
    if (this.isRunning) this.#cancellation.abort(new CancelledError('The operation was cancelled.'));
  }

  /** Leaves the operation for another gateway to finish. Calls that wait for it here return what they have. */
  handOver(): void {
    // Cancelling keeps an unsent command from being sent. It cannot reach a running one, because the container is
    // detached.
    this.cancel();
    this.#started.resolve();
    this.#ended.resolve();
  }

  confirmStart(): void {
    this.hasStarted = true;
    this.#started.resolve();
  }

  addOutput({ stream, offset, bytes, isTailPreview }: OutputChunk): void {
    const outputRedactor = this.#outputRedactors[stream];
    if (isTailPreview) this.previews[stream].add(offset, outputRedactor.redact(bytes));
    else outputRedactor.push(offset, bytes);
  }

  #addRedacted(stream: StreamName, offset: number, bytes: Buffer): void {
    if (offset !== this.spools[stream].received) this.alerts.endLine(stream);
    this.spools[stream].add(offset, bytes);
    this.alerts.scan(stream, bytes);
    this.previews[stream].add(offset, bytes);
  }

  /** Adds output that an earlier gateway stored. */
  restoreOutput(stream: StreamName, chunk: StoredChunk): void {
    this.spools[stream].restore(chunk);
    this.alerts.scan(stream, chunk.bytes);
    this.previews[stream].add(chunk.start, chunk.bytes);
  }

  offsets(which: 'received' | 'stored'): StreamOffsets {
    return { stdout: this.spools.stdout[which], stderr: this.spools.stderr[which] };
  }

  /**
   * Sets the final result. `egressRefusals` are the reasons why its container's connections were refused; they become
   * hints.
   */
  finish(outcome: Outcome, egressRefusals: string[] = []): OperationResult {
    for (const stream of STREAM_NAMES) {
      try {
        this.#outputRedactors[stream].end();
      } catch (error) {
        // Held-back bytes are validated only now. If roomd sent invalid ones, drop them: the operation must still end.
        if (!(error instanceof WireError)) throw error;
      }
      this.alerts.endLine(stream);
    }
    this.#finalResult = this.#buildResult(outcome);
    if (egressRefusals.length > 0)
      this.#finalResult.hints = [
        ...egressRefusals.map((message) => this.redactor.redactText(message).replace(/\.?$/, '.')),
        ...(this.#finalResult.hints ?? []),
      ];
    this.confirmStart();
    this.#ended.resolve();
    return this.#finalResult;
  }

  result(): OperationResult {
    return this.#finalResult ?? this.runningResult();
  }

  runningResult(): OperationResult {
    return this.#buildResult({ status: 'running', message: this.waitingFor });
  }

  #buildResult({ status, exitCode = null, signal = null, durationMs, ...details }: Outcome): OperationResult {
    const { hints: rules = [], output } = this.spec;
    // Binary output is not shown as text, unless the command failed: it may then have printed an error message
    // instead.
    const isStdoutOmitted = isBinary(output) && status !== 'failed';
    const stdout = isStdoutOmitted
      ? { text: '', truncated: false }
      : this.previews.stdout.render(status !== 'running');
    const stderr = this.previews.stderr.render(status !== 'running');
    const failed = !['running', 'succeeded', 'cancelled'].includes(status);
    const hints = failed ? matchHints(rules, stdout.text, stderr.text, details.message) : [];
    const result = {
      operationId: this.id,
      status,
      exitCode,
      signal,
      stdout: stdout.text,
      stderr: stderr.text,
      truncated: stdout.truncated || stderr.truncated,
      durationMs: Math.round(durationMs ?? Date.now() - this.startedAt),
      ...details,
      tool: this.spec.facts.tool,
      startedAt: new Date(this.startedAt).toISOString(),
      stdoutBytes: this.previews.stdout.totalBytes,
      stderrBytes: this.previews.stderr.totalBytes,
      ...(this.textStreams.some((stream) => this.previews[stream].isRedrawn) && { redrawn: true }),
      ...(hints.length > 0 && { hints }),
      ...(output && { output }),
      ...(this.alerts.count > 0 && { alerts: [...this.alerts.latest], alertCount: this.alerts.count }),
    };
    return redactOperation(result, this.redactor);
  }
}
