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

/** How long whoever cancels an operation waits to say how it ended. */
export const CANCEL_WAIT_MS = 10_000;

/** Stored with an operation as JSON: all that a later gateway needs to finish it, whatever its policy then says. */
export interface OperationSpec {
  facts: CallFacts;
  /** Where the caller's role is a made one, the policy's role that it is a part of. */
  root?: string;
  image: string | undefined;
  timeoutMs: number;
  memory: number;
  disk: number;
  maxOutput: number;
  alerts: AlertRule[];
  hints?: Hint[];
  output?: Output;
  /** Kept for a hook's delivery until the command is about to be sent, so that one which was not can be tried again. */
  unsent?: boolean;
}

/** Ordered by time, so that the store's index grows at its end. */
export function newOperationId(): string {
  return `op_${Date.now().toString(36)}${randomUUID().slice(-12)}`;
}

/** One run of a command, as the gateway knows it from its start until its result is stored. */
export class Operation {
  readonly kept: Record<StreamName, KeptOutput>;
  readonly views: Record<StreamName, StreamView>;
  readonly alerts: Alerts;
  /** What it is waiting for, until it has been sent to its room. */
  phase: string | undefined;

  readonly #underWay = deferred();
  /** Resolves when roomd has confirmed the start, or at the end. */
  readonly underWay = this.#underWay.promise;
  isUnderWay = false;
  readonly #ended = deferred();
  readonly ended = this.#ended.promise;
  #final: OperationResult | undefined;
  readonly #cancellation = new AbortController();
  readonly #veils: Record<StreamName, Veil>;

  /** `handed` are the forms of the secrets that the caller's role has access to. */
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

  /** The streams that are text. */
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

  /** Another gateway will finish it. Whoever waits for it here answers with what there is. */
  handOver(): void {
    // This keeps a command that has not been sent from being sent. One that has is out of reach already.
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

  /** Takes output that an earlier gateway stored. */
  restore(stream: StreamName, chunk: Chunk): void {
    this.kept[stream].restore(chunk);
    this.alerts.scan(stream, chunk.bytes);
    this.views[stream].add(chunk.start, chunk.bytes);
  }

  offsets(which: 'received' | 'stored'): Offsets {
    return { stdout: this.kept.stdout[which], stderr: this.kept.stderr[which] };
  }

  /** `denials` are the connections that its container was refused meanwhile. */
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
    // A command that fails may have printed its complaint in the place of the image.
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
