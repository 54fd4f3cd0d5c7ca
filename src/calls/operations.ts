import { stackOf } from '../errors.ts';
import { secretsHandedTo } from '../policy/handed.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Policy, Role } from '../policy/policy.ts';
import type { Admission } from '../rooms/admission.ts';
import type { Container } from '../rooms/container.ts';
import type { Rooms } from '../rooms/rooms.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import type { OperationRecords } from '../store/operation-records.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { Log } from '../telemetry/log.ts';
import { STREAMS } from '../wire/requests.ts';
import { auditedArgv } from './call-facts.ts';
import { gitIdentityOf } from './clones.ts';
import { newOperationId, Operation, type OperationSpec } from './operation.ts';
import { fromStore, type Recorder } from './recorder.ts';
import { INTERNAL_ERROR, type Verdict, verdictOfError } from './result.ts';
import type { RoomNetwork } from '../rooms/room-network.ts';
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

/** What a running operation holds. It is filled in as the operation proceeds, and released when it ends. */
interface Stay {
  container?: Container;
  leave?: () => void;
}

export interface OperationsParts {
  rooms: Rooms;
  network: RoomNetwork;
  admission: Admission;
  records: OperationRecords;
  recorder: Recorder;
  policies: PolicySource;
  secrets: SecretKeeper;
  log: Log;
}

/** Runs operations: it starts them, resumes those of another gateway, and records how each one ends. */
export class Operations {
  /** The operations by id, from their start until their result is stored. */
  readonly held = new Map<string, Operation>();

  /** Prepares a room for a command. The workspace tools and upstream servers use it too. */
  readonly entry: RoomEntry;

  constructor(private readonly parts: OperationsParts) {
    this.entry = new RoomEntry(parts.rooms, (job) => this.start(job, () => {}));
  }

  /**
   * Stores a new operation, starts running it in the background, and returns it. `releaseSlot` is called when the
   * operation ends, but not if this method throws.
   */
  async start(job: Job, freeSlot: () => void): Promise<Operation> {
    const { command, sandbox, caller, facts, operationId } = job;
    const { timeoutMs, maxOutput, alerts, hints, output } = command;
    const { image, memory, disk } = sandbox;
    const unsent = operationId === undefined ? undefined : true;
    const { root } = caller.role;
    const spec: OperationSpec = {
      facts,
      root,
      image,
      memory,
      disk,
      timeoutMs,
      maxOutput,
      alerts,
      hints,
      output,
      unsent,
    };
    const { tenant, room, tool } = facts;
    const id = operationId ?? newOperationId();
    const startedAt = Date.now();
    const operation = this.#create(id, spec, startedAt, caller.policy, caller.role);
    await fromStore(
      this.parts.records.start({ id, tenant, room, tool, startedAt, call: JSON.stringify(spec) }),
    );
    void this.#drive(operation, freeSlot, (stay) => this.#runInRoom(operation, job, stay));
    return operation;
  }

  /**
   * Loads the operations that other gateways left running, with their stored output: those of one room, or of all
   * rooms.
   */
  async unfinishedIn(room?: RoomKey): Promise<Operation[]> {
    const { records, policies, secrets } = this.parts;
    const operations = [];
    for (const { id, call, startedAt } of await records.unfinished(room)) {
      // The cast is safe: `start` wrote it.
      const spec = JSON.parse(call) as OperationSpec;
      const { tenant, room: name, role } = spec.facts;
      const policy = policies.current.of({ tenant, name });
      // This gateway may not have read the tenant's vault yet.
      await secrets.loadRedactor({ tenant, policy });
      const operation = this.#create(id, spec, startedAt, policy, policy.roles.get(spec.root ?? role));
      for (const stream of STREAMS) {
        const next = () => records.chunkAt(id, stream, operation.kept[stream].stored);
        for (let chunk = await next(); chunk; chunk = await next()) operation.restore(stream, chunk);
      }
      operations.push(operation);
    }
    return operations;
  }

  /**
   * Resumes unfinished operations, and lets the adopted containers discard any others. It does not wait for the
   * containers, so that a frozen one does not delay other rooms.
   */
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

  /** Leaves the running operations to the next gateway. Their containers must have been detached first. */
  abandon(): void {
    for (const operation of [...this.held.values()].filter(({ running }) => running)) {
      this.held.delete(operation.id);
      operation.handOver();
    }
  }

  #create(
    id: string,
    spec: OperationSpec,
    startedAt: number,
    policy: Policy,
    role: Role | undefined,
  ): Operation {
    const { secrets } = this.parts;
    const { tenant } = spec.facts;
    const handed = role ? secrets.namedForms(tenant, secretsHandedTo({ policy, role })) : [];
    return new Operation(id, spec, startedAt, secrets.redactor({ tenant, policy }), handed);
  }

  /** Leases the room's container, chooses the variant to run, and has an `OperationMonitor` run it there. */
  async #runInRoom(
    operation: Operation,
    { sandbox, variants, caller, unattended }: Job,
    stay: Stay,
  ): Promise<Verdict> {
    const { records } = this.parts;
    const { spec, cancellation } = operation;
    const visit = await this.entry.enter(caller, sandbox, {
      signal: cancellation,
      onProgress: (text) => (operation.phase = text),
      unattended,
    });
    const { container } = visit;
    stay.container = container;
    stay.leave = visit.leave;
    operation.phase = undefined;

    const sole = soleInvocation(variants);
    const invocation = sole ?? (await chooseVariant(variants, container, cancellation));
    let { link } = visit;
    if (!sole || spec.unsent) {
      // Before the command is sent, the store must know which argv runs, and that it may have been sent.
      Object.assign(spec.facts, auditedArgv(invocation, operation.redactor));
      spec.unsent = undefined;
      await fromStore(records.amend(operation.id, JSON.stringify(spec)));
      link = await container.liveLink();
    }
    cancellation.throwIfAborted();
    const supervision = new Supervision(operation, container, records);
    return supervision.run(link, withVariables(invocation, gitIdentityOf(caller)));
  }

  #resume(operation: Operation): void {
    const { rooms, admission, records } = this.parts;
    const { id } = operation;
    const { tenant, room: name } = operation.spec.facts;
    const room = rooms.index.find({ tenant, name });
    operation.confirmStart();
    void this.#drive(operation, admission.occupy(tenant), async (stay) => {
      if (operation.spec.unsent) return NEVER_SENT;
      if (!room) return NOT_FOUND_AGAIN;
      stay.leave = rooms.hold(room);
      const holders = room.containers.map(async (container) => {
        await container.link();
        if (!container.status?.operations.includes(id)) throw new Error('it is not in this container');
        return container;
      });
      stay.container = await Promise.any(holders).catch(() => undefined);
      return stay.container ? new Supervision(operation, stay.container, records).resume() : NOT_FOUND_AGAIN;
    });
  }

  /** Awaits `run`, releases what the operation held, and records its result and its audit record. Never rejects. */
  async #drive(
    operation: Operation,
    freeSlot: () => void,
    work: (stay: Stay) => Promise<Verdict>,
  ): Promise<void> {
    const { network, recorder, log } = this.parts;
    const { id, kept, spec, startedAt } = operation;
    const stay: Stay = {};
    this.held.set(id, operation);
    const verdict = await work(stay).catch((error: unknown) => {
      recorder.noteError(error);
      const known = verdictOfError(error);
      if (!known) {
        const cause = operation.redactor.text(stackOf(error));
        log.error({ cause, operationId: id }, 'an operation failed in the gateway');
      }
      return known ?? INTERNAL_ERROR;
    });
    stay.leave?.();
    freeSlot();
    if (this.held.get(id) !== operation) return;

    const { stdout, stderr, ...result } = operation.finish(
      verdict,
      network.denialsSince(stay.container, startedAt),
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
    recorder.call(spec.facts, { ...verdict, message: result.message }, endedAt - startedAt, undefined, {
      ending,
      onStored,
    });
  }
}
