import type { ProgressNotification } from '@modelcontextprotocol/server';
import type { Operation } from '../../calls/operations/operation.ts';
import type { Alert } from '../../calls/result.ts';
import type { ProgressReporter } from '../../calls/tool.ts';
import type { StreamOffsets, StreamName } from '../../wire/requests.ts';

const POLL_INTERVAL_MS = 100;
/** A call without output still sends a notification this often, because some clients time out without progress. */
const HEARTBEAT_MS = 10_000;

interface ProgressUpdate {
  message: string;
  output: { operationId: string; stream: StreamName; offset: number; nextOffset: number; text: string }[];
  alerts: (Alert & { operationId: string })[];
}

/**
 * Sends MCP progress notifications for one call. It polls the watched operations ten times a second, and sends their
 * new output and alerts as one notification. It stores only offsets, so if the client stops reading, sending pauses
 * and no data accumulates.
 */
export class ProgressStream implements ProgressReporter {
  readonly #watched = new Map<Operation, StreamOffsets & { alerts: number }>();
  readonly #timer: NodeJS.Timeout;
  #note: string | undefined;
  #lastSentNote: string | undefined;
  #hasPolled = false;
  #notificationCount = 0;
  #lastSentAt = performance.now();

  constructor(
    private readonly progressToken: string | number,
    private readonly send: (notification: ProgressNotification) => void,
    private readonly isCongested: () => boolean,
  ) {
    this.#timer = setInterval(() => this.#poll(), POLL_INTERVAL_MS);
  }

  report(text: string): void {
    this.#note = text;
  }

  watch(operation: Operation, from: 'start' | 'now'): void {
    const startOffset = (stream: StreamName) =>
      from === 'start' ? 0 : (operation.previews[stream].readSince(0)?.nextOffset ?? 0);
    this.#watched.set(operation, {
      stdout: startOffset('stdout'),
      stderr: startOffset('stderr'),
      alerts: from === 'start' ? 0 : operation.alerts.count,
    });
  }

  /**
   * Stops polling and sends any remaining output. A call that ended before the first poll sends no notification,
   * because its result holds all of the output.
   */
  stop(): void {
    clearInterval(this.#timer);
    if (this.#hasPolled) this.#poll();
  }

  #poll(): void {
    this.#hasPolled = true;
    if (this.isCongested()) return;
    const update: ProgressUpdate = { message: '', output: [], alerts: [] };
    for (const [operation, cursor] of this.#watched) {
      const { id: operationId, alerts, previews, waitingFor, redactor } = operation;
      this.#note = waitingFor ?? this.#note;
      for (const stream of operation.textStreams) {
        const chunk = previews[stream].readSince(cursor[stream]);
        if (!chunk) continue;
        chunk.text = redactor.redactText(chunk.text);
        const skippedBytes = chunk.offset - cursor[stream];
        update.message += (skippedBytes > 0 ? `\n[… ${skippedBytes} bytes left out …]\n` : '') + chunk.text;
        update.output.push({ operationId, stream, ...chunk });
        cursor[stream] = chunk.nextOffset;
      }
      const newAlerts = alerts.latest.slice(
        Math.max(0, alerts.latest.length - (alerts.count - cursor.alerts)),
      );
      update.alerts.push(
        ...newAlerts.map((alert) => ({ operationId, ...alert, line: redactor.redactText(alert.line) })),
      );
      cursor.alerts = alerts.count;
    }

    if (this.#note !== this.#lastSentNote && update.output.length === 0) update.message = `[${this.#note}]\n`;
    this.#lastSentNote = this.#note;
    for (const { level, line } of update.alerts)
      update.message += `${update.message.endsWith('\n') ? '' : '\n'}[alert, ${level}] ${line}\n`;
    if (
      update.message === '' &&
      update.output.length === 0 &&
      performance.now() - this.#lastSentAt < HEARTBEAT_MS
    )
      return;
    this.#lastSentAt = performance.now();
    const _meta = { 'warroom/output': update.output, 'warroom/alerts': update.alerts };
    const params = {
      progressToken: this.progressToken,
      progress: ++this.#notificationCount,
      message: update.message || undefined,
      _meta,
    };
    this.send({ method: 'notifications/progress', params });
  }
}
