import { randomUUID } from 'node:crypto';
import type { AlertRule, Hint, Output } from '../policy/policy.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { Chunk } from '../store/operation-records.ts';
import { deferred } from '../waiting.ts';
import type { Piece } from '../wire/output.ts';
import { type Offsets, type StreamName, STREAMS } from '../wire/requests.ts';
import { Alerts } from './alerts.ts';
import type { CallFacts } from './call-facts.ts';
import { hintsFor } from './hints.ts';
import { KeptOutput } from './kept-output.ts';
import { redactOperation } from './redaction.ts';
import { Cancelled, type OperationResult, type Verdict } from './result.ts';
import { StreamView } from './stream-view.ts';
import { isBinary } from './typed-output.ts';
import { Veil } from './veil.ts';

/** How long a call that cancels an operation waits for it to end, so that it can report the outcome. */
export const CANCEL_WAIT_MS = 10_000;

/**
 * Everything that a later gateway needs to finish an operation, whatever its policy says by then. It is stored as
 * JSON, so its keys cannot be renamed.
 */
export interface OperationSpec {
  /** The audit context of the call that started the operation. */
  facts: CallFacts;
  /** If the caller has a dynamic role, the policy role that it derives from. */
  root?: string;
  image: string | undefined;
  timeoutMs: number;
  memory: number;
  disk: number;
  maxOutput: number;
  alerts: AlertRule[];
  hints?: Hint[];
  output?: Output;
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
  readonly kept: Record<StreamName, KeptOutput>;
  /** The part of the output that results and progress notifications show. */
  readonly views: Record<StreamName, StreamView>;
  readonly alerts: Alerts;
  /** What the operation is waiting for, such as a container start. It is unset once the command is sent. */
  phase: string | undefined;

  readonly #underWay = deferred();
  /** Resolves when roomd confirms that the command has started, or when the operation ends. */
  readonly underWay = this.#underWay.promise;
  isUnderWay = false;
  readonly #ended = deferred();
  readonly ended = this.#ended.promise;
  #final: OperationResult | undefined;
  readonly #cancellation = new AbortController();
  readonly #veils: Record<StreamName, Veil>;

  /** `injectedSecrets` holds every encoding of the secrets that the caller's role has access to. */
  constructor(
    readonly id: string,
    readonly spec: OperationSpec,
    readonly startedAt: number,
    readonly redactor: Redactor,
    handed: string[],
  ) {
    const handedBytes = handed.map((form) => Buffer.from(form));
    const veil = (stream: StreamName) =>
      new Veil(redactor.forms, handedBytes, (offset, bytes) => this.#keep(stream, offset, bytes));
    const kept = (stream: StreamName) => new KeptOutput(stream, (bytes) => this.#veils[stream].cover(bytes));
    this.#veils = { stdout: veil('stdout'), stderr: veil('stderr') };
    this.kept = { stdout: kept('stdout'), stderr: kept('stderr') };
    this.views = { stdout: new StreamView(spec.maxOutput), stderr: new StreamView(spec.maxOutput) };
    this.alerts = new Alerts(spec.alerts);
  }

  /** The streams that hold text. Standard output does not if the tool's output is binary. */
  get textStreams(): readonly StreamName[] {
    return isBinary(this.spec.output) ? ['stderr'] : STREAMS;
  }

  get running(): boolean {
    return this.#final === undefined;
  }

  get cancellation(): AbortSignal {
    return this.#cancellation.signal;
  }

  cancel(): void {
    if (this.running) this.#cancellation.abort(new Cancelled('The operation was cancelled.'));
  }

  /** Leaves the operation for another gateway to finish. Calls that wait for it here return what they have. */
  handOver(): void {
    // Cancelling keeps an unsent command from being sent. It cannot reach a running one, because the container is
    // detached.
    this.cancel();
    this.#underWay.resolve();
    this.#ended.resolve();
  }

  confirmStart(): void {
    this.isUnderWay = true;
    this.#underWay.resolve();
  }

  take({ stream, offset, bytes, glimpse }: Piece): void {
    const veil = this.#veils[stream];
    if (glimpse) this.views[stream].add(offset, veil.cover(bytes));
    else veil.push(offset, bytes);
  }

  #keep(stream: StreamName, offset: number, bytes: Buffer): void {
    if (offset !== this.kept[stream].received) this.alerts.endLine(stream);
    this.kept[stream].add(offset, bytes);
    this.alerts.scan(stream, bytes);
    this.views[stream].add(offset, bytes);
  }

  /** Adds output that an earlier gateway stored. */
  restore(stream: StreamName, chunk: Chunk): void {
    this.kept[stream].restore(chunk);
    this.alerts.scan(stream, chunk.bytes);
    this.views[stream].add(chunk.start, chunk.bytes);
  }

  offsets(which: 'received' | 'stored'): Offsets {
    return { stdout: this.kept.stdout[which], stderr: this.kept.stderr[which] };
  }

  /**
   * Sets the final result. `egressRefusals` are the reasons why its container's connections were refused; they become
   * hints.
   */
  finish(verdict: Verdict, denials: string[] = []): OperationResult {
    for (const stream of STREAMS) {
      this.#veils[stream].end();
      this.alerts.endLine(stream);
    }
    this.#final = this.#describe(verdict);
    if (denials.length > 0)
      this.#final.hints = [
        ...denials.map((each) => this.redactor.text(each).replace(/\.?$/, '.')),
        ...(this.#final.hints ?? []),
      ];
    this.confirmStart();
    this.#ended.resolve();
    return this.#final;
  }

  result(): OperationResult {
    return this.#final ?? this.asRunning();
  }

  asRunning(): OperationResult {
    return this.#describe({ status: 'running', message: this.phase });
  }

  #describe({ status, exitCode = null, signal = null, durationMs, ...why }: Verdict): OperationResult {
    const { hints: rules = [], output } = this.spec;
    // Binary output is not shown as text, unless the command failed: it may then have printed an error message
    // instead.
    const hidden = isBinary(output) && status !== 'failed';
    const stdout = hidden ? { text: '', truncated: false } : this.views.stdout.render(status !== 'running');
    const stderr = this.views.stderr.render(status !== 'running');
    const failed = !['running', 'succeeded', 'cancelled'].includes(status);
    const hints = failed ? hintsFor(rules, stdout.text, stderr.text, why.message) : [];
    const result = {
      operationId: this.id,
      status,
      exitCode,
      signal,
      stdout: stdout.text,
      stderr: stderr.text,
      truncated: stdout.truncated || stderr.truncated,
      durationMs: Math.round(durationMs ?? Date.now() - this.startedAt),
      ...why,
      tool: this.spec.facts.tool,
      startedAt: new Date(this.startedAt).toISOString(),
      stdoutBytes: this.views.stdout.total,
      stderrBytes: this.views.stderr.total,
      ...(hints.length > 0 && { hints }),
      ...(output && { output }),
      ...(this.alerts.count > 0 && { alerts: [...this.alerts.kept], alertCount: this.alerts.count }),
    };
    return redactOperation(result, this.redactor);
  }
}
