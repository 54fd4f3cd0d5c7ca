import { type Engine, EngineSaidNo, engineUnavailable, type OnProgress } from '../engines/engine.ts';
import { messageOf, Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { profileOf } from '../policy/fingerprint.ts';
import type { SpaceRecords } from '../store/space-records.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { unlessAborted } from '../waiting.ts';
import { ContainerGone } from './container-gone.ts';
import type { Container } from './container.ts';
import type { EngineHealth } from './engine-health.ts';
import type { Host } from './host.ts';
import type { LooseWorkspaces } from './loose-workspaces.ts';
import type { Pool } from './pool.ts';
import type { RoomNetwork } from './room-network.ts';
import type { Berth, Room, RoomIndex } from './room.ts';
import { type TenantQuota, unrecorded } from './tenant-quota.ts';

export interface ProvisionerParts {
  engine: Engine;
  health: EngineHealth;
  host: Host;
  pool: Pool;
  index: RoomIndex;
  quota: TenantQuota;
  loose: LooseWorkspaces;
  spaces: SpaceRecords;
  egress: RoomNetwork;
  metrics: Metrics;
  log: Log;
}

/**
 * Gets containers for rooms within the tenant's quotas: from the warm pool if possible, and otherwise by a cold
 * start.
 */
export class Provisioner {
  constructor(private readonly parts: ProvisionerParts) {}

  /**
   * Adds a slot to the room and starts its container. The start continues even if the call that asked for it is
   * cancelled.
   */
  open(room: Room, sandbox: Sandbox): Berth {
    const profile = profileOf(sandbox);
    const abort = new AbortController();
    const report = (text: string) => {
      berth.progress = text;
      for (const listener of berth.listeners) listener(text);
    };
    const started = this.#provide(room, sandbox, abort.signal, report).then(
      ({ container, release }) => {
        room.failure = undefined;
        this.#moor(room, berth, container, release);
        if (abort.signal.reason instanceof ContainerGone) container.end(abort.signal.reason);
        return container;
      },
      (error: unknown) => {
        if (!abort.signal.aborted) room.failure = messageOf(error);
        this.#vacate(room, profile, berth);
        throw error;
      },
    );
    started.catch(() => {});
    const berth: Berth = { started, abort, listeners: new Set() };
    room.berths.set(profile, berth);
    return berth;
  }

  /** Gives a room back a container that it had under an earlier gateway. */
  restore(room: Room, container: Container, release: () => void): void {
    const berth: Berth = {
      started: Promise.resolve(container),
      abort: new AbortController(),
      listeners: new Set(),
    };
    room.berths.set(container.facts.profile, berth);
    this.#moor(room, berth, container, release);
  }

  #moor(room: Room, berth: Berth, container: Container, release: () => void): void {
    berth.container = container;
    const { egress, metrics } = this.parts;
    void egress.serve(room, container);
    container.events.on('cpuUsed', (seconds) => metrics.tenantCpu.inc({ tenant: room.tenant }, seconds));
    void container.gone.then(() => {
      release();
      this.#vacate(room, container.facts.profile, berth);
    });
  }

  #vacate(room: Room, profile: string, berth: Berth): void {
    if (room.berths.get(profile) === berth) room.berths.delete(profile);
    this.parts.index.dropIfEmpty(room);
  }

  async #provide(room: Room, sandbox: Sandbox, signal: AbortSignal, report: OnProgress) {
    const began = performance.now();
    const release = await this.parts.quota.reserve(room, sandbox, signal);
    try {
      const spare = await this.#fromPool(room, sandbox);
      const container = spare ?? (await this.#cold(room, sandbox, signal, report));
      this.parts.metrics.roomStart.observe(
        { source: spare ? 'pool' : 'cold' },
        (performance.now() - began) / 1000,
      );
      return { container, release };
    } catch (error) {
      release();
      // An engine that is shutting down fails its last requests with errors that look like problems with the image.
      const doubtful =
        error instanceof Refusal && ['image_unavailable', 'room_start_failed'].includes(error.code);
      if (doubtful) this.parts.metrics.startFailures.inc();
      throw doubtful && !(await this.parts.health.check()) ? engineUnavailable(error) : error;
    }
  }

  /** A container's mounts cannot change, so the pool can serve only a room that has no workspace yet. */
  async #fromPool(room: Room, sandbox: Sandbox): Promise<Container | undefined> {
    const { pool } = this.parts;
    if (room.workspace) return undefined;
    this.parts.quota.assertWorkspaceFits(room.tenant);
    const spare = pool.claim(sandbox);
    if (!spare) return undefined;
    await this.#assign(room, spare.facts.workspace).catch((error: unknown) => {
      pool.discard(spare);
      throw error;
    });
    return spare;
  }

  async #cold(room: Room, sandbox: Sandbox, signal: AbortSignal, report: OnProgress): Promise<Container> {
    const { engine, health, host } = this.parts;
    await unlessAborted(health.guard(engine.prepare(sandbox, report)), signal);
    report('Waiting for capacity on the host');
    await host.reserve(room.tenant, signal);
    report('Starting the room’s container');
    let workspace: string;
    try {
      workspace = await this.#ensureWorkspace(room, sandbox);
      for (const space of sandbox.spaces ?? [])
        await this.parts.spaces
          .put({ ...space, tenant: room.tenant, mountedAt: Date.now() })
          .catch(unrecorded);
      signal.throwIfAborted();
    } catch (error) {
      host.cancel();
      if (!(error instanceof EngineSaidNo)) throw error;
      throw new Refusal('room_start_failed', `The room’s workspace could not be created: ${error.message}`, {
        cause: error,
      });
    }
    return host.launch(sandbox, workspace, false, { signal, onProgress: report });
  }

  /**
   * Returns the room's workspace, and creates one for a new room. A workspace is created in the engine before it is
   * stored, so one that the store has and the engine lacks has been lost.
   */
  async #ensureWorkspace(room: Room, sandbox: Sandbox): Promise<string> {
    const { engine, host, quota, loose, log } = this.parts;
    if (!room.workspace) {
      quota.assertWorkspaceFits(room.tenant);
      const workspace = host.tenure.newId();
      await this.#assign(room, workspace, engine.createWorkspace(workspace, sandbox)).catch(
        (error: unknown) => {
          void loose.discard(workspace);
          throw error;
        },
      );
      return workspace;
    }
    const { tenant, name, workspace } = room;
    await room.recorded;
    if (await engine.hasWorkspace(workspace)) return workspace;
    log.error(
      { tenant, room: name, workspace },
      'a room’s workspace is missing from the engine: the room gets an empty one',
    );
    room.hasUnreportedLoss = true;
    return workspace;
  }

  /** Gives the room its workspace and stores the room, which must happen before any call writes to the workspace. */
  #assign(room: Room, workspace: string, created = Promise.resolve()): Promise<void> {
    const { tenant, name, createdAt, lastUsedAt } = room;
    room.workspace = workspace;
    room.recorded = created
      .then(() => this.parts.quota.addRoom({ tenant, name, workspace, createdAt, lastUsedAt }))
      .catch((error: unknown) => {
        room.workspace = undefined;
        throw error;
      });
    return room.recorded;
  }
}
