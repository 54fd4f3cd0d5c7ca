import type { ProgressNotification } from '@modelcontextprotocol/server';
import type { Operation } from '../calls/operation.ts';
import type { Alert } from '../calls/result.ts';
import type { Progress } from '../calls/tool.ts';
import type { Offsets, StreamName } from '../wire/requests.ts';

const EVERY_MS = 100;
/** A call without output still sends a notification this often, because some clients time out without progress. */
const HEARTBEAT_MS = 10_000;

interface Update {
  message: string;
  output: { operationId: string; stream: StreamName; offset: number; nextOffset: number; text: string }[];
  alerts: (Alert & { operationId: string })[];
}

/**
 * Sends MCP progress notifications for one call. It polls the watched operations ten times a second, and sends their
 * new output and alerts as one notification. It stores only offsets, so if the client stops reading, sending pauses
 * and no data accumulates.
 */
export class ProgressStream implements Progress {
  readonly #watched = new Map<Operation, Offsets & { alerts: number }>();
  readonly #timer: NodeJS.Timeout;
  #note: string | undefined;
  #saidNote: string | undefined;
  #streamed = false;
  #count = 0;
  #sentAt = performance.now();

  constructor(
    private readonly progressToken: string | number,
    private readonly send: (notification: ProgressNotification) => void,
    private readonly congested: () => boolean,
  ) {
    this.#timer = setInterval(() => this.#tick(), EVERY_MS);
  }

  note(text: string): void {
    this.#note = text;
  }

  watch(operation: Operation, from: 'start' | 'now'): void {
    const at = (stream: StreamName) =>
      from === 'start' ? 0 : (operation.views[stream].since(0)?.nextOffset ?? 0);
    this.#watched.set(operation, {
      stdout: at('stdout'),
      stderr: at('stderr'),
      alerts: from === 'start' ? 0 : operation.alerts.count,
    });
  }

  /**
   * Stops polling and sends any remaining output. A call that ended before the first poll sends no notification,
   * because its result holds all of the output.
   */
  stop(): void {
    clearInterval(this.#timer);
    if (this.#streamed) this.#tick();
  }

  #tick(): void {
    this.#streamed = true;
    if (this.congested()) return;
    const update: Update = { message: '', output: [], alerts: [] };
    for (const [operation, seen] of this.#watched) {
      const { id: operationId, alerts, views, phase, redactor } = operation;
      this.#note = phase ?? this.#note;
      for (const stream of operation.textStreams) {
        const piece = views[stream].since(seen[stream]);
        if (!piece) continue;
        piece.text = redactor.text(piece.text);
        const skipped = piece.offset - seen[stream];
        update.message += (skipped > 0 ? `\n[… ${skipped} bytes left out …]\n` : '') + piece.text;
        update.output.push({ operationId, stream, ...piece });
        seen[stream] = piece.nextOffset;
      }
      const fresh = alerts.kept.slice(Math.max(0, alerts.kept.length - (alerts.count - seen.alerts)));
      update.alerts.push(
        ...fresh.map((alert) => ({ operationId, ...alert, line: redactor.text(alert.line) })),
      );
      seen.alerts = alerts.count;
    }

    if (this.#note !== this.#saidNote && update.output.length === 0) update.message = `[${this.#note}]\n`;
    this.#saidNote = this.#note;
    for (const { level, line } of update.alerts)
      update.message += `${update.message.endsWith('\n') ? '' : '\n'}[alert, ${level}] ${line}\n`;
    if (
      update.message === '' &&
      update.output.length === 0 &&
      performance.now() - this.#sentAt < HEARTBEAT_MS
    )
      return;
    this.#sentAt = performance.now();
    const _meta = { 'warroom/output': update.output, 'warroom/alerts': update.alerts };
    const params = {
      progressToken: this.progressToken,
      progress: ++this.#count,
      message: update.message || undefined,
      _meta,
    };
    this.send({ method: 'notifications/progress', params });
  }
}
