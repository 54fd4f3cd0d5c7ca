import { type Engine, EngineApiError, engineUnavailable, type ProgressCallback } from '../engines/engine.ts';
import { getErrorMessage, Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { sandboxFingerprint } from '../policy/sandboxes/fingerprint.ts';
import type { SpaceStore } from '../store/table-stores/space-store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { unlessAborted } from '../util/async.ts';
import { ContainerGoneError } from './containers/container-gone-error.ts';
import type { Container } from './containers/container.ts';
import type { EngineHealth } from './containers/engine-health.ts';
import type { ContainerScheduler } from './containers/container-scheduler.ts';
import type { OrphanedWorkspaces } from './maintenance/orphaned-workspaces.ts';
import type { WarmPool } from './containers/warm-pool.ts';
import type { EgressService } from './egress-service.ts';
import type { ContainerEntry, Room, RoomIndex } from './room.ts';
import { type TenantQuota, throwStoreUnavailable } from './limits/tenant-quota.ts';

export interface ContainerProvisionerDeps {
  engine: Engine;
  health: EngineHealth;
  scheduler: ContainerScheduler;
  pool: WarmPool;
  index: RoomIndex;
  quota: TenantQuota;
  orphans: OrphanedWorkspaces;
  spaces: SpaceStore;
  egress: EgressService;
  metrics: Metrics;
  log: Log;
}

/**
 * Gets containers for rooms within the tenant's quotas: from the warm pool if possible, and otherwise by a cold
 * start.
 */
export class ContainerProvisioner {
  constructor(private readonly deps: ContainerProvisionerDeps) {}

  /**
   * Adds a container entry to the room and starts its container. The start continues even if the call that asked for
   * it is cancelled.
   */
  startContainer(room: Room, sandbox: Sandbox): ContainerEntry {
    const fingerprint = sandboxFingerprint(sandbox);
    const abort = new AbortController();
    const onProgress = (text: string) => {
      entry.progress = text;
      for (const listener of entry.progressListeners) listener(text);
    };
    const started = this.#obtainContainer(room, sandbox, abort.signal, onProgress).then(
      ({ container, release: releaseQuota }) => {
        room.lastStartError = undefined;
        this.#attach(room, entry, container, releaseQuota);
        if (abort.signal.reason instanceof ContainerGoneError) container.end(abort.signal.reason);
        return container;
      },
      (error: unknown) => {
        if (!abort.signal.aborted) room.lastStartError = getErrorMessage(error);
        this.#detach(room, fingerprint, entry);
        throw error;
      },
    );
    started.catch(() => {});
    const entry: ContainerEntry = { started, abortStart: abort, progressListeners: new Set() };
    room.containerEntries.set(fingerprint, entry);
    return entry;
  }

  /** Gives a room back a container that it had under an earlier gateway. */
  restore(room: Room, container: Container, releaseQuota: () => void): void {
    const entry: ContainerEntry = {
      started: Promise.resolve(container),
      abortStart: new AbortController(),
      progressListeners: new Set(),
    };
    room.containerEntries.set(container.metadata.fingerprint, entry);
    this.#attach(room, entry, container, releaseQuota);
  }

  #attach(room: Room, entry: ContainerEntry, container: Container, releaseQuota: () => void): void {
    entry.container = container;
    const { egress, metrics } = this.deps;
    void egress.serve(room, container);
    container.events.on('cpuUsed', (seconds) => metrics.tenantCpu.inc({ tenant: room.tenant }, seconds));
    void container.gone.then(() => {
      releaseQuota();
      this.#detach(room, container.metadata.fingerprint, entry);
    });
  }

  #detach(room: Room, fingerprint: string, entry: ContainerEntry): void {
    if (room.containerEntries.get(fingerprint) === entry) room.containerEntries.delete(fingerprint);
    this.deps.index.dropIfEmpty(room);
  }

  async #obtainContainer(room: Room, sandbox: Sandbox, signal: AbortSignal, onProgress: ProgressCallback) {
    const startedAt = performance.now();
    const releaseQuota = await this.deps.quota.reserve(room, sandbox, signal);
    try {
      const warmContainer = await this.#assignWarmContainer(room, sandbox);
      const container = warmContainer ?? (await this.#coldStart(room, sandbox, signal, onProgress));
      this.deps.metrics.roomStart.observe(
        { source: warmContainer ? 'pool' : 'cold' },
        (performance.now() - startedAt) / 1000,
      );
      return { container, release: releaseQuota };
    } catch (error) {
      releaseQuota();
      // An engine that is shutting down fails its last requests with errors that look like problems with the image.
      const isStartFailure =
        error instanceof Refusal && ['image_unavailable', 'room_start_failed'].includes(error.code);
      if (isStartFailure) this.deps.metrics.startFailures.inc();
      throw isStartFailure && !(await this.deps.health.check()) ? engineUnavailable(error) : error;
    }
  }

  /**
   * Takes a warm container and makes its workspace the room's, which checks the tenant's workspace quota and stores
   * the room. A container's mounts cannot change, so this works only for a room that has no workspace yet.
   */
  async #assignWarmContainer(room: Room, sandbox: Sandbox): Promise<Container | undefined> {
    const { pool } = this.deps;
    if (room.workspace) return undefined;
    this.deps.quota.assertWorkspaceFits(room.tenant);
    const warmContainer = pool.take(sandbox);
    if (!warmContainer) return undefined;
    await this.#assignWorkspace(room, warmContainer.metadata.workspace).catch((error: unknown) => {
      pool.discard(warmContainer);
      throw error;
    });
    return warmContainer;
  }

  async #coldStart(
    room: Room,
    sandbox: Sandbox,
    signal: AbortSignal,
    onProgress: ProgressCallback,
  ): Promise<Container> {
    const { engine, health, scheduler } = this.deps;
    await unlessAborted(health.rejectIfDown(engine.prepareImage(sandbox, onProgress)), signal);
    onProgress('Waiting for capacity on the host');
    await scheduler.reserve(room.tenant, signal);
    onProgress('Starting the room’s container');
    let workspace: string;
    try {
      workspace = await this.#ensureWorkspace(room, sandbox);
      for (const space of sandbox.spaces ?? [])
        await this.deps.spaces
          .put({ ...space, tenant: room.tenant, mountedAt: Date.now() })
          .catch(throwStoreUnavailable);
      signal.throwIfAborted();
    } catch (error) {
      scheduler.cancelReservation();
      if (!(error instanceof EngineApiError)) throw error;
      throw new Refusal('room_start_failed', `The room’s workspace could not be created: ${error.message}`, {
        cause: error,
      });
    }
    return scheduler.launch(sandbox, workspace, false, { signal, onProgress });
  }

  /**
   * Returns the room's workspace, and creates one for a new room. A workspace is created in the engine before it is
   * stored, so one that the store has and the engine lacks has been lost.
   */
  async #ensureWorkspace(room: Room, sandbox: Sandbox): Promise<string> {
    const { engine, scheduler, quota, orphans, log } = this.deps;
    if (!room.workspace) {
      quota.assertWorkspaceFits(room.tenant);
      const workspace = scheduler.roomOwnership.newResourceId();
      await this.#assignWorkspace(room, workspace, engine.createWorkspace(workspace, sandbox)).catch(
        (error: unknown) => {
          void orphans.discard(workspace);
          throw error;
        },
      );
      return workspace;
    }
    const { tenant, name, workspace } = room;
    await room.persisted;
    if (await engine.hasWorkspace(workspace)) return workspace;
    log.error(
      { tenant, room: name, workspace },
      'a room’s workspace is missing from the engine: the room gets an empty one',
    );
    room.hasUnreportedLoss = true;
    return workspace;
  }

  /** Gives the room its workspace and stores the room, which must happen before any call writes to the workspace. */
  #assignWorkspace(room: Room, workspace: string, created = Promise.resolve()): Promise<void> {
    const { tenant, name, createdAt, lastUsedAt } = room;
    room.workspace = workspace;
    room.persisted = created
      .then(() => this.deps.quota.addRoom({ tenant, name, workspace, createdAt, lastUsedAt }))
      .catch((error: unknown) => {
        room.workspace = undefined;
        throw error;
      });
    return room.persisted;
  }
}
