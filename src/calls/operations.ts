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

/** Starts operations, takes over those of another gateway, and records how each ends. */
export class Operations {
  /** From an operation's start until its result is stored. */
  readonly held = new Map<string, Operation>();

  /** How calls get into rooms. */
  readonly entry: RoomEntry;

  constructor(private readonly parts: OperationsParts) {
    this.entry = new RoomEntry(parts.rooms, (job) => this.start(job, () => {}));
  }

  /** The start is stored before anything runs. Unless this throws, `freeSlot` is called at the operation's end. */
  async start(
    { command, sandbox, variants, caller, facts, unattended, operationId }: Job,
    freeSlot: () => void,
  ): Promise<Operation> {
    const { records } = this.parts;
    const { timeoutMs, maxOutput, alerts, hints, output } = command;
    const { image, memory, disk } = sandbox;
    const unsent = operationId !== undefined || undefined;
    const { root } = caller.role;
    const spec = { facts, root, image, memory, disk, timeoutMs, maxOutput, alerts, hints, output, unsent };
    const { tenant, room, tool } = facts;
    const [id, startedAt] = [operationId ?? newOperationId(), Date.now()];
    const operation = this.#create(id, spec, startedAt, caller.policy, caller.role);
    await fromStore(records.start({ id, tenant, room, tool, startedAt, call: JSON.stringify(spec) }));

    void this.#drive(operation, freeSlot, async (stay) => {
      const onProgress = (text: string) => (operation.phase = text);
      const { link, ...visit } = await this.entry.enter(caller, sandbox, {
        signal: operation.cancellation,
        onProgress,
        isAgentCall: !unattended,
      });
      Object.assign(stay, visit);
      operation.phase = undefined;
      const sole = soleInvocation(variants);
      const invocation = sole ?? (await chooseVariant(variants, visit.container, operation.cancellation));
      let current = link;
      if (!sole || unsent) {
        Object.assign(facts, auditedArgv(invocation, operation.redactor));
        spec.unsent = undefined;
        await fromStore(records.amend(id, JSON.stringify(spec)));
        current = await visit.container.liveLink();
      }
      operation.cancellation.throwIfAborted();
      const supervision = new Supervision(operation, visit.container, records);
      return supervision.run(current, withVariables(invocation, gitIdentityOf(caller)));
    });
    return operation;
  }

  /** What other gateways left running, with the output that they stored: in one room, or in all. */
  async unfinishedIn(room?: RoomKey): Promise<Operation[]> {
    const { records, policies, secrets } = this.parts;
    const operations = [];
    for (const { id, call, startedAt } of await records.unfinished(room)) {
      // The cast is safe: `start` wrote it.
      const spec = JSON.parse(call) as OperationSpec;
      const { tenant, room: name, role } = spec.facts;
      const policy = policies.current.of({ tenant, name });
      // This gateway may not have asked the tenant's vault yet.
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
