import type { Admission } from '../rooms/admission.ts';
import type { Container } from '../rooms/container.ts';
import type { Rooms } from '../rooms/rooms.ts';
import type { OperationRecords } from '../store/operation-records.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { Log } from '../telemetry/log.ts';
import { STREAMS } from '../wire/requests.ts';
import { auditedArgv } from './call-facts.ts';
import { gitIdentityOf } from './clones.ts';
import { newOperationId, Operation, type OperationSpec } from './operation.ts';
import { type Recorder, storeUnavailable } from './recorder.ts';
import { INTERNAL_ERROR, type Verdict, verdictOfError } from './result.ts';
import type { RoomNetwork } from './room-network.ts';
import { RoomEntry } from './room-entry.ts';
import { Supervision } from './supervision.ts';
import type { Job } from './tool.ts';
import { chooseVariant, soleInvocation, withVariables } from './variants.ts';

const NEVER_SENT: Verdict = {
  status: 'refused',
  code: 'replica_unavailable',
  message: 'The room’s gateway changed before the command was sent.',
};
const NOT_FOUND_AGAIN: Verdict = {
  status: 'lost',
  message:
    'The room’s gateway changed, and no container of the room has the operation. It was not run again.',
};

/** What an operation holds while it runs. */
interface Stay {
  container?: Container;
  leave?: () => void;
}

/** Starts operations, takes over those of another gateway, and records how each ends. */
export class Operations {
  /** From an operation's start until its result is stored. */
  readonly held = new Map<string, Operation>();

  /** How calls get into rooms. */
  readonly entry: RoomEntry;

  constructor(
    private readonly rooms: Rooms,
    private readonly network: RoomNetwork,
    private readonly admission: Admission,
    private readonly records: OperationRecords,
    private readonly recorder: Recorder,
    private readonly log: Log,
  ) {
    this.entry = new RoomEntry(rooms, (job) => this.start(job, () => {}));
  }

  /** The start is stored before anything runs. Unless this throws, `freeSlot` is called at the operation's end. */
  async start(
    { command, sandbox, variants, caller, facts, mask, handed, given }: Job,
    freeSlot: () => void,
  ): Promise<Operation> {
    const { timeoutMs, maxOutput, alerts, hints, output } = command;
    const spec = {
      facts,
      image: sandbox.image,
      memory: sandbox.memory,
      disk: sandbox.disk,
      timeoutMs,
      maxOutput,
      alerts,
      hints,
      output,
      unsent: given && true,
    };
    const operation = new Operation(given?.operationId ?? newOperationId(), spec, Date.now(), {
      all: mask?.forms ?? [],
      handed: handed ?? [],
    });
    const { tenant, room, tool } = facts;
    const record = {
      id: operation.id,
      tenant,
      room,
      tool,
      startedAt: operation.startedAt,
      call: JSON.stringify(spec),
    };
    await this.records.start(record).catch((error: unknown) => {
      throw storeUnavailable(error);
    });

    void this.#drive(operation, freeSlot, async (stay) => {
      const onProgress = (text: string) => (operation.phase = text);
      const { link, ...visit } = await this.entry.enter(caller, sandbox, operation.cancellation, onProgress);
      Object.assign(stay, visit);
      operation.phase = undefined;
      const sole = soleInvocation(variants);
      const invocation = sole ?? (await chooseVariant(variants, visit.container, operation.cancellation));
      if (!sole || given) {
        Object.assign(facts, auditedArgv(invocation, mask));
        spec.unsent = undefined;
        await this.records.amend(operation.id, JSON.stringify(spec)).catch((error: unknown) => {
          throw storeUnavailable(error);
        });
      }
      const current = sole && !given ? link : await visit.container.liveLink();
      operation.cancellation.throwIfAborted();
      return new Supervision(operation, visit.container, this.records).run(current, {
        ...withVariables(invocation, { ...gitIdentityOf(caller), ...given?.env }),
        ...(given && { stdin: given.stdin }),
      });
    });
    return operation;
  }

  /** What other gateways left running, with the output that they stored: in one room, or in all. */
  async unfinishedIn(room?: RoomKey): Promise<Operation[]> {
    const operations = [];
    for (const { id, call, startedAt } of await this.records.unfinished(room)) {
      // The cast is safe: `start` wrote it.
      const operation = new Operation(id, JSON.parse(call) as OperationSpec, startedAt);
      for (const stream of STREAMS) {
        const next = () => this.records.chunkAt(id, stream, operation.kept[stream].stored);
        for (let chunk = await next(); chunk; chunk = await next()) operation.restore(stream, chunk);
      }
      operations.push(operation);
    }
    return operations;
  }

  /** It does not wait for the containers, so that a stuck one holds up no other room. */
  takeOver(unfinished: Operation[], adopted: Container[]): void {
    for (const operation of unfinished) if (!this.held.has(operation.id)) this.#resume(operation);
    for (const container of adopted) {
      const releaseUnknown = () => {
        const unknown = container.status?.operations.filter((id) => !this.held.has(id));
        for (const id of unknown ?? []) container.releases.push(id);
      };
      container.link().then(releaseUnknown, () => {});
    }
  }

  holdsAnyOf({ tenant, name }: RoomKey): boolean {
    return [...this.held.values()].some(
      ({ spec }) => spec.facts.tenant === tenant && spec.facts.room === name,
    );
  }

  /** Leaves what runs to the next gateway. The containers must have been detached. */
  abandon(): void {
    for (const operation of [...this.held.values()].filter(({ running }) => running)) {
      this.held.delete(operation.id);
      operation.handOver();
    }
  }

  #resume(operation: Operation): void {
    const { id } = operation;
    const { tenant, room: name } = operation.spec.facts;
    const room = this.rooms.index.find({ tenant, name });
    operation.confirmStart();
    void this.#drive(operation, this.admission.occupy(tenant), async (stay) => {
      if (operation.spec.unsent) return NEVER_SENT;
      if (!room) return NOT_FOUND_AGAIN;
      stay.leave = this.rooms.hold(room);
      const holders = room.containers.map(async (container) => {
        await container.link();
        if (!container.status?.operations.includes(id)) throw new Error('it is not in this container');
        return container;
      });
      stay.container = await Promise.any(holders).catch(() => undefined);
      return stay.container
        ? new Supervision(operation, stay.container, this.records).resume()
        : NOT_FOUND_AGAIN;
    });
  }

  async #drive(
    operation: Operation,
    freeSlot: () => void,
    work: (stay: Stay) => Promise<Verdict>,
  ): Promise<void> {
    const { id, kept, spec, startedAt } = operation;
    const stay: Stay = {};
    this.held.set(id, operation);
    const verdict = await work(stay).catch((error: unknown) => {
      const known = verdictOfError(error);
      if (!known) this.log.error({ err: error, operationId: id }, 'an operation failed in the gateway');
      return known ?? INTERNAL_ERROR;
    });
    stay.leave?.();
    freeSlot();
    if (this.held.get(id) !== operation) return;

    const { stdout, stderr, ...result } = operation.finish(
      verdict,
      this.network.denialsSince(stay.container, startedAt),
    );
    const endedAt = Date.now();
    const chunks = STREAMS.flatMap((stream) => kept[stream].unstored());
    const excerpt = JSON.stringify({ stdout, stderr });
    const outputBytes = kept.stdout.size + kept.stderr.size + (stdout || stderr ? excerpt.length : 0);
    const ending = { id, endedAt, result: JSON.stringify(result), excerpt, chunks, outputBytes };
    const onStored = () => {
      this.held.delete(id);
      stay.container?.releases.push(id);
    };
    this.recorder.call(spec.facts, verdict, endedAt - startedAt, undefined, { ending, onStored });
  }
}
