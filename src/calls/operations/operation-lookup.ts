import { Refusal } from '../../errors.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import type { Redactor } from '../../secrets/redactor.ts';
import type { SecretResolver } from '../../secrets/secret-resolver.ts';
import type {
  StoredChunk,
  OperationRecord,
  OperationStore,
} from '../../store/table-stores/operation-store.ts';
import type { StreamName } from '../../wire/requests.ts';
import type { Operation } from './operation.ts';
import { redactOperation } from '../redaction.ts';
import type { CallResult, OperationResult } from '../result.ts';
import type { Caller } from '../caller.ts';
import { buildTypedResult } from '../output/typed-output.ts';

const LIST_LIMIT = 50;
const TRIMMED_OUTPUT = '{"stdout":"","stderr":"","truncated":true}';

/** Refers to an operation that the caller may see. `live` is set until the operation's result has been stored. */
export interface OperationHandle {
  id: string;
  live?: Operation;
  /** Returns the current result, redacted. */
  result: () => OperationResult;
  /** Redacts any output that is read through this handle. */
  redactor: Redactor;
}

/** A contiguous range of output. `endsAtGap` is true if the bytes that follow it were not kept. */
export interface OutputRange {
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
    private readonly active: Map<string, Operation>,
    private readonly store: OperationStore,
    private readonly secrets: SecretResolver,
  ) {}

  /** Throws a `not_found` `Refusal` if there is no such operation or the caller may not see it. */
  async find(caller: Caller, id: string): Promise<OperationHandle> {
    const live = this.active.get(id);
    if (live && canSee(caller, live.spec.facts)) return this.#fromLive(caller, live);
    const record = live || !/^\w{1,64}$/.test(id) ? undefined : await this.store.find(id);
    const handle = record && canSee(caller, record) ? this.#fromRecord(caller, record) : undefined;
    if (handle) return handle;
    throw new Refusal(
      'not_found',
      `There is no operation ${quoteForMessage(id)} in this room. operation_status lists them.`,
    );
  }

  async exists(id: string): Promise<boolean> {
    return this.active.has(id) || (await this.store.find(id)) !== undefined;
  }

  listRunning(caller: Caller): OperationHandle[] {
    return [...this.active.values()]
      .filter((operation) => operation.isRunning && canSee(caller, operation.spec.facts))
      .map((live) => this.#fromLive(caller, live));
  }

  /** Returns the running operations and then the most recent finished ones, each group newest first. */
  async list(caller: Caller): Promise<OperationHandle[]> {
    const live = [...this.active.values()].filter(({ spec }) => canSee(caller, spec.facts)).reverse();
    const records = await this.store.listLatest(
      caller.tenant,
      caller.room,
      caller.role.isOperator ? undefined : [...caller.role.tools],
      LIST_LIMIT + live.length,
    );
    const stored = records
      .filter((record) => !live.some(({ id }) => id === record.id))
      .flatMap((record) => this.#fromRecord(caller, record) ?? []);
    const fromLive = (operation: Operation) => this.#fromLive(caller, operation);
    const ended = [...live.filter(({ isRunning }) => !isRunning).map(fromLive), ...stored];
    return [...live.filter(({ isRunning }) => isRunning).map(fromLive), ...ended.slice(0, LIST_LIMIT)];
  }

  /** Converts an operation's result to a call's result, with the output in the type that the tool declares. */
  toCallResult(
    handle: Omit<OperationHandle, 'result'>,
    result: OperationResult,
  ): Promise<CallResult<OperationResult>> {
    return buildTypedResult(result, handle.redactor, async (limit) => {
      const range = await this.readOutput(handle, 'stdout', 0, limit).catch(() => undefined);
      return range?.start === 0 ? range.bytes : undefined;
    });
  }

  /** Returns up to `limit` bytes of output from `offset`. If `offset` is in a gap, the range starts after the gap. */
  async readOutput(
    { id, live }: Pick<OperationHandle, 'id' | 'live'>,
    stream: StreamName,
    offset: number,
    limit: number,
  ): Promise<OutputRange | undefined> {
    // Read memory before the store. A chunk that is stored in between is then found twice, and never missed.
    const unstored = live?.spools[stream].listUnstored() ?? [];
    const chunkAt = async (at: number): Promise<StoredChunk | undefined> =>
      (await this.store.findChunk(id, stream, at)) ??
      unstored.find(({ start, bytes }) => start + bytes.length > at);

    let chunk = await chunkAt(offset);
    if (!chunk) return undefined;
    const start = Math.max(offset, chunk.start);
    const buffers: Buffer[] = [];
    let end = start;
    for (; chunk && chunk.start <= end && end - start < limit; chunk = await chunkAt(end)) {
      const buffer = chunk.bytes.subarray(end - chunk.start, start + limit - chunk.start);
      buffers.push(buffer);
      end += buffer.length;
    }
    return { start, bytes: Buffer.concat(buffers), endsAtGap: chunk !== undefined && chunk.start > end };
  }

  #fromLive(caller: Caller, live: Operation): OperationHandle {
    return { ...this.#createHandle(caller, live.id, () => live.result()), live };
  }

  #fromRecord(caller: Caller, { id, result, excerpt }: OperationRecord): OperationHandle | undefined {
    // The cast is safe: `OperationRunner` wrote both.
    return result === null
      ? undefined
      : this.#createHandle(
          caller,
          id,
          () => ({ ...JSON.parse(result), ...JSON.parse(excerpt ?? TRIMMED_OUTPUT) }) as OperationResult,
        );
  }

  #createHandle(caller: Caller, id: string, getResult: () => OperationResult): OperationHandle {
    const redactor = this.secrets.getCachedRedactor(caller);
    return { id, redactor, result: () => redactOperation(getResult(), redactor) };
  }
}

function canSee(
  caller: Caller,
  { tenant, room, tool }: { tenant: string; room: string; tool: string },
): boolean {
  return (
    tenant === caller.tenant &&
    room === caller.room &&
    (caller.role.isOperator ?? caller.role.tools.has(tool))
  );
}
