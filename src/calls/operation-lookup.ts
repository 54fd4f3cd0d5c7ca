import { Refusal } from '../errors.ts';
import { quoted } from '../policy/names.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import type { Chunk, OperationRecord, OperationRecords } from '../store/operation-records.ts';
import type { StreamName } from '../wire/requests.ts';
import type { Operation } from './operation.ts';
import { redactOperation } from './redaction.ts';
import type { CallResult, OperationResult } from './result.ts';
import type { Caller } from './caller.ts';
import { presentOperation } from './typed-output.ts';

const LIST_LIMIT = 50;
const TRIMMED = '{"stdout":"","stderr":"","truncated":true}';

/** Refers to an operation that the caller may see. `live` is set until the operation's result has been stored. */
export interface Found {
  id: string;
  live?: Operation;
  /** Returns the current result, redacted. */
  result: () => OperationResult;
  /** Redacts any output that is read through this handle. */
  redactor: Redactor;
}

/** A contiguous range of output. `endsAtGap` is true if the bytes that follow it were not kept. */
export interface Run {
  start: number;
  bytes: Buffer;
  endsAtGap: boolean;
}

/**
 * Finds operations in memory or in the store. A caller sees only those of its own room, and of tools that its role is
 * granted.
 */
export class OperationLookup {
  constructor(
    private readonly held: Map<string, Operation>,
    private readonly records: OperationRecords,
    private readonly secrets: SecretKeeper,
  ) {}

  /** Throws a `not_found` `Refusal` if there is no such operation or the caller may not see it. */
  async find(caller: Caller, id: string): Promise<Found> {
    const live = this.held.get(id);
    if (live && maySee(caller, live.spec.facts)) return this.#ofLive(caller, live);
    const record = live || !/^\w{1,64}$/.test(id) ? undefined : await this.records.find(id);
    const found = record && maySee(caller, record) ? this.#ofRecord(caller, record) : undefined;
    if (found) return found;
    throw new Refusal(
      'not_found',
      `There is no operation ${quoted(id)} in this room. operation_status lists them.`,
    );
  }

  async exists(id: string): Promise<boolean> {
    return this.held.has(id) || (await this.records.find(id)) !== undefined;
  }

  running(caller: Caller): Found[] {
    return [...this.held.values()]
      .filter((each) => each.running && maySee(caller, each.spec.facts))
      .map((live) => this.#ofLive(caller, live));
  }

  /** Returns the running operations and then the most recent finished ones, each group newest first. */
  async list(caller: Caller): Promise<Found[]> {
    const live = [...this.held.values()].filter(({ spec }) => maySee(caller, spec.facts)).reverse();
    const records = await this.records.latest(
      caller.tenant,
      caller.room,
      caller.role.oversees ? undefined : [...caller.role.tools],
      LIST_LIMIT + live.length,
    );
    const stored = records
      .filter((record) => !live.some(({ id }) => id === record.id))
      .flatMap((record) => this.#ofRecord(caller, record) ?? []);
    const ofLive = (each: Operation) => this.#ofLive(caller, each);
    const ended = [...live.filter(({ running }) => !running).map(ofLive), ...stored];
    return [...live.filter(({ running }) => running).map(ofLive), ...ended.slice(0, LIST_LIMIT)];
  }

  /** Converts an operation's result to a call's result, with the output in the type that the tool declares. */
  present(found: Omit<Found, 'result'>, result: OperationResult): Promise<CallResult<OperationResult>> {
    return presentOperation(result, found.redactor, async (limit) => {
      const run = await this.read(found, 'stdout', 0, limit).catch(() => undefined);
      return run?.start === 0 ? run.bytes : undefined;
    });
  }

  /** Returns up to `limit` bytes of output from `offset`. If `offset` is in a gap, the range starts after the gap. */
  async read(
    { id, live }: Pick<Found, 'id' | 'live'>,
    stream: StreamName,
    offset: number,
    limit: number,
  ): Promise<Run | undefined> {
    // Read memory before the store. A chunk that is stored in between is then found twice, and never missed.
    const unstored = live?.kept[stream].unstored() ?? [];
    const chunkAt = async (at: number): Promise<Chunk | undefined> =>
      (await this.records.chunkAt(id, stream, at)) ??
      unstored.find(({ start, bytes }) => start + bytes.length > at);

    let chunk = await chunkAt(offset);
    if (!chunk) return undefined;
    const start = Math.max(offset, chunk.start);
    const parts: Buffer[] = [];
    let end = start;
    for (; chunk && chunk.start <= end && end - start < limit; chunk = await chunkAt(end)) {
      const part = chunk.bytes.subarray(end - chunk.start, start + limit - chunk.start);
      parts.push(part);
      end += part.length;
    }
    return { start, bytes: Buffer.concat(parts), endsAtGap: chunk !== undefined && chunk.start > end };
  }

  #ofLive(caller: Caller, live: Operation): Found {
    return { ...this.#found(caller, live.id, () => live.result()), live };
  }

  #ofRecord(caller: Caller, { id, result, excerpt }: OperationRecord): Found | undefined {
    // The cast is safe: `OperationRunner` wrote both.
    return result === null
      ? undefined
      : this.#found(
          caller,
          id,
          () => ({ ...JSON.parse(result), ...JSON.parse(excerpt ?? TRIMMED) }) as OperationResult,
        );
  }

  #found(caller: Caller, id: string, read: () => OperationResult): Found {
    const redactor = this.secrets.redactor(caller);
    return { id, redactor, result: () => redactOperation(read(), redactor) };
  }
}

function maySee(
  caller: Caller,
  { tenant, room, tool }: { tenant: string; room: string; tool: string },
): boolean {
  return (
    tenant === caller.tenant && room === caller.room && (caller.role.oversees ?? caller.role.tools.has(tool))
  );
}
