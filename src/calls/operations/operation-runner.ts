import { getErrorStack } from '../../errors.ts';
import { getInjectedSecrets } from '../../policy/references/injected-secrets.ts';
import type { PolicySource } from '../../policy/policy-set.ts';
import type { Policy, Role } from '../../policy/policy.ts';
import type { AdmissionController } from '../../rooms/limits/admission-controller.ts';
import type { Container } from '../../rooms/containers/container.ts';
import type { RoomRegistry } from '../../rooms/room-registry.ts';
import type { SecretResolver } from '../../secrets/secret-resolver.ts';
import type { OperationStore } from '../../store/table-stores/operation-store.ts';
import type { RoomKey } from '../../store/table-stores/room-store.ts';
import type { Log } from '../../telemetry/log.ts';
import { STREAM_NAMES } from '../../wire/requests.ts';
import { buildAuditArgv } from '../audit/audit-context.ts';
import { buildGitIdentityEnv } from '../room-setup/git-clone.ts';
import { newOperationId, Operation, type OperationSpec } from './operation.ts';
import { refuseOnStoreError, type AuditWriter } from '../audit/audit-writer.ts';
import { INTERNAL_ERROR, type Outcome, errorToOutcome } from '../result.ts';
import type { EgressService } from '../../rooms/egress-service.ts';
import { RoomPreparer } from '../room-setup/room-preparer.ts';
import { RemoteCommand } from './remote-command.ts';
import type { OperationRequest } from '../tool.ts';
import { chooseVariant, findUnconditionalInvocation, withEnv } from './variants.ts';

const NEVER_SENT: Outcome = {
  status: 'refused',
  code: 'replica_unavailable',
  message: 'The room’s gateway changed before the command was sent.',
};
const LOST_IN_HANDOVER: Outcome = {
  status: 'lost',
  message:
    'The room’s gateway changed, and no container of the room has the operation. It was not run again.',
};

/** What a running operation holds. It is filled in as the operation proceeds, and released when it ends. */
interface HeldResources {
  container?: Container;
  releaseContainer?: () => void;
}

export interface OperationRunnerDeps {
  rooms: RoomRegistry;
  egress: EgressService;
  admission: AdmissionController;
  store: OperationStore;
  audit: AuditWriter;
  policies: PolicySource;
  secrets: SecretResolver;
  log: Log;
}

/**
 * Runs operations. The life of one is:
 *
 * 1. `start` stores it, and returns it to the dispatcher, which only waits for it from then on.
 * 2. `#runInRoom` acquires the room's container, in the background.
 * 3. `RemoteCommand` sends the command to roomd, and reads its output until it exits.
 * 4. `#runToCompletion` releases the container and the concurrency slot, and passes the result to `AuditWriter`,
 *    which stores it together with the audit record.
 *
 * An operation that an earlier gateway started enters at step 3, through `takeOver`.
 */
export class OperationRunner {
  /** The operations by id, from their start until their result is stored. */
  readonly active = new Map<string, Operation>();

  /**
   * Prepares a room for a command. It is created here because it runs `git clone` as an operation. The workspace
   * tools and upstream servers share it.
   */
  readonly preparer: RoomPreparer;

  constructor(private readonly deps: OperationRunnerDeps) {
    this.preparer = new RoomPreparer(deps.rooms, (request) => this.start(request, () => {}));
  }

  /**
   * Stores a new operation, starts running it in the background, and returns it. `releaseSlot` is called when the
   * operation ends, but not if this method throws.
   */
  async start(request: OperationRequest, releaseSlot: () => void): Promise<Operation> {
    const { command, sandbox, caller, auditContext, operationId } = request;
    const { timeoutMs, maxOutput, alerts, hints, output } = command;
    const { image, memory, disk } = sandbox;
    const unsent = operationId === undefined ? undefined : true;
    const { root } = caller.role;
    const spec: OperationSpec = {
      facts: auditContext,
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
    const { tenant, room, tool } = auditContext;
    const id = operationId ?? newOperationId();
    const startedAt = Date.now();
    const operation = this.#create(id, spec, startedAt, caller.policy, caller.role);
    await refuseOnStoreError(
      this.deps.store.start({ id, tenant, room, tool, startedAt, call: JSON.stringify(spec) }),
    );
    // Not awaited: the operation continues even if the call returns `running` or its client disconnects.
    void this.#runToCompletion(operation, releaseSlot, (resources) =>
      this.#runInRoom(operation, request, resources),
    );
    return operation;
  }

  /** Acquires the room's container, chooses the variant to run, and runs it there. */
  async #runInRoom(
    operation: Operation,
    { sandbox, variants, caller, unattended }: OperationRequest,
    resources: HeldResources,
  ): Promise<Outcome> {
    const { store } = this.deps;
    const { spec, cancellation } = operation;
    const acquired = await this.preparer.acquire(caller, sandbox, {
      signal: cancellation,
      onProgress: (text) => (operation.waitingFor = text),
      unattended,
    });
    const { container } = acquired;
    resources.container = container;
    resources.releaseContainer = acquired.release;
    operation.waitingFor = undefined;

    const fixedInvocation = findUnconditionalInvocation(variants);
    const invocation = fixedInvocation ?? (await chooseVariant(variants, container, cancellation));
    let { connection } = acquired;
    if (!fixedInvocation || spec.unsent) {
      // Update the stored operation before sending the command. A later gateway needs the chosen argv for the audit
      // record, and must not retry a webhook's command that may have run.
      Object.assign(spec.facts, buildAuditArgv(invocation, operation.redactor));
      spec.unsent = undefined;
      await refuseOnStoreError(store.updateCall(operation.id, JSON.stringify(spec)));
      connection = await container.getLiveConnection();
    }
    cancellation.throwIfAborted();
    const remoteCommand = new RemoteCommand(operation, container, store);
    return remoteCommand.run(connection, withEnv(invocation, buildGitIdentityEnv(caller)));
  }

  /** Awaits `run`, releases what the operation held, and records its result and its audit record. Never rejects. */
  async #runToCompletion(
    operation: Operation,
    releaseSlot: () => void,
    run: (resources: HeldResources) => Promise<Outcome>,
  ): Promise<void> {
    const { egress, audit, log } = this.deps;
    const { id, spools, spec, startedAt } = operation;
    const resources: HeldResources = {};
    this.active.set(id, operation);
    const outcome = await run(resources).catch((error: unknown) => {
      audit.trackStoreError(error);
      const expected = errorToOutcome(error);
      if (!expected) {
        const cause = operation.redactor.redactText(getErrorStack(error));
        log.error({ cause, operationId: id }, 'an operation failed in the gateway');
      }
      return expected ?? INTERNAL_ERROR;
    });
    resources.releaseContainer?.();
    releaseSlot();
    // `abandon` has left the operation to another gateway, which will record it.
    if (this.active.get(id) !== operation) return;

    const { stdout, stderr, ...result } = operation.finish(
      outcome,
      egress.listRefusalsSince(resources.container, startedAt),
    );
    const endedAt = Date.now();
    const chunks = STREAM_NAMES.flatMap((stream) => spools[stream].listUnstored());
    const excerpt = JSON.stringify({ stdout, stderr });
    const outputBytes = spools.stdout.size + spools.stderr.size + (stdout || stderr ? excerpt.length : 0);
    const completion = { id, endedAt, result: JSON.stringify(result), excerpt, chunks, outputBytes };
    // The gateway keeps the operation in memory, and roomd keeps its output, until the store has the result.
    const onStored = () => {
      this.active.delete(id);
      resources.container?.operationsToForget.push(id);
    };
    audit.recordOperationEnd(spec.facts, { ...outcome, message: result.message }, endedAt - startedAt, {
      completion,
      onStored,
    });
  }

  /**
   * Loads the operations that other gateways left running, with their stored output: those of one room, or of all
   * rooms.
   */
  async loadUnfinished(room?: RoomKey): Promise<Operation[]> {
    const { store, policies, secrets } = this.deps;
    const operations = [];
    for (const { id, call, startedAt } of await store.listUnfinished(room)) {
      // The cast is safe: `start` wrote it.
      const spec = JSON.parse(call) as OperationSpec;
      const { tenant, room: name, role } = spec.facts;
      const policy = policies.current.resolve({ tenant, name });
      // This gateway may not have read the tenant's vault yet.
      await secrets.loadRedactor({ tenant, policy });
      const operation = this.#create(id, spec, startedAt, policy, policy.roles.get(spec.root ?? role));
      for (const stream of STREAM_NAMES) {
        const nextChunk = () => store.findChunk(id, stream, operation.spools[stream].stored);
        for (let chunk = await nextChunk(); chunk; chunk = await nextChunk())
          operation.restoreOutput(stream, chunk);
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
    for (const operation of unfinished) if (!this.active.has(operation.id)) this.#resume(operation);
    for (const container of adopted) {
      const forgetUnknown = () => {
        const unknownIds = container.status?.operations.filter((id) => !this.active.has(id));
        for (const id of unknownIds ?? []) container.operationsToForget.push(id);
      };
      container.getConnection().then(forgetUnknown, () => {});
    }
  }

  hasActiveIn({ tenant, name }: RoomKey): boolean {
    return [...this.active.values()].some(
      ({ spec }) => spec.facts.tenant === tenant && spec.facts.room === name,
    );
  }

  /** Leaves the running operations to the next gateway. Their containers must have been detached first. */
  abandon(): void {
    for (const operation of [...this.active.values()].filter(({ isRunning }) => isRunning)) {
      this.active.delete(operation.id);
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
    const { secrets } = this.deps;
    const { tenant } = spec.facts;
    const injectedSecrets = role
      ? secrets.getSelectedEncodings(tenant, getInjectedSecrets({ policy, role }))
      : [];
    return new Operation(id, spec, startedAt, secrets.getCachedRedactor({ tenant, policy }), injectedSecrets);
  }

  #resume(operation: Operation): void {
    const { rooms, admission, store } = this.deps;
    const { id } = operation;
    const { tenant, room: name } = operation.spec.facts;
    const room = rooms.index.find({ tenant, name });
    operation.confirmStart();
    void this.#runToCompletion(operation, admission.forceAcquire(tenant), async (resources) => {
      if (operation.spec.unsent) return NEVER_SENT;
      if (!room) return LOST_IN_HANDOVER;
      resources.releaseContainer = rooms.keepActive(room);
      const candidates = room.containers.map(async (container) => {
        await container.getConnection();
        if (!container.status?.operations.includes(id)) throw new Error('it is not in this container');
        return container;
      });
      resources.container = await Promise.any(candidates).catch(() => undefined);
      return resources.container
        ? new RemoteCommand(operation, resources.container, store).resume()
        : LOST_IN_HANDOVER;
    });
  }
}
