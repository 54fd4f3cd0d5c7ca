import { type Engine, engineUnavailable, type OnProgress } from '../engines/engine.ts';
import { asError, messageOf, Refusal } from '../errors.ts';
import type { Policy, Sandbox } from '../policy/policy.ts';
import { profileOf } from '../policy/sandbox.ts';
import type { RoomRecords } from '../store/room-records.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { unlessAborted } from '../waiting.ts';
import { ContainerGone } from './container-gone.ts';
import type { Container } from './container.ts';
import type { EngineHealth } from './engine-health.ts';
import { type Host, newId } from './host.ts';
import { limitRefusal } from './limit-refusal.ts';
import type { Pool } from './pool.ts';
import type { Berth, Room, RoomIndex } from './room.ts';
import { TenantQuota } from './tenant-quota.ts';

export interface ProvisionerParts {
  policy: Policy;
  engine: Engine;
  health: EngineHealth;
  host: Host;
  pool: Pool;
  index: RoomIndex;
  records: RoomRecords;
  metrics: Metrics;
}

/** Gives rooms their containers, within the tenant's limits: from the pool where it can, and otherwise cold. */
export class Provisioner {
  readonly #quota: TenantQuota;

  constructor(private readonly parts: ProvisionerParts) {
    const { policy, metrics } = parts;
    this.#quota = new TenantQuota(policy.limits, metrics, (tenant) =>
      this.#untilOldest(tenant, policy.rooms.idleMs, (room) => room.berths.size > 0),
    );
  }

  /** The start belongs to the room: it goes on when the call that asked for it gives up. */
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

  /** Gives a room the container that it had under an earlier gateway. */
  restore(room: Room, container: Container): void {
    const berth: Berth = {
      started: Promise.resolve(container),
      abort: new AbortController(),
      listeners: new Set(),
    };
    room.berths.set(container.facts.profile, berth);
    this.#moor(room, berth, container, this.#quota.occupy(room, container.facts));
  }

  #moor(room: Room, berth: Berth, container: Container, release: () => void): void {
    berth.container = container;
    container.onCpuUsed = (seconds) => this.parts.metrics.tenantCpu.inc({ tenant: room.tenant }, seconds);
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
    const release = await this.#quota.reserve(room, sandbox, signal);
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
      // An engine that is going down fails its last requests with errors that seem to be the image's.
      const doubtful =
        error instanceof Refusal && ['image_unavailable', 'room_start_failed'].includes(error.code);
      throw doubtful && !(await this.parts.health.check()) ? engineUnavailable(error) : error;
    }
  }

  /** A container's mounts cannot change, so the pool serves only rooms that have no workspace yet. */
  async #fromPool(room: Room, sandbox: Sandbox): Promise<Container | undefined> {
    const { pool } = this.parts;
    if (room.workspace) return undefined;
    this.#checkWorkspaceLimit(room);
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
    report('Waiting for a place on the host');
    await host.reserve(room.tenant, signal);
    report('Starting the room’s container');
    let workspace: string;
    try {
      if (!room.workspace) this.#checkWorkspaceLimit(room);
      workspace = room.workspace ?? newId();
      await (room.workspace ? room.recorded : this.#assign(room, workspace));
      signal.throwIfAborted();
    } catch (error) {
      host.cancel();
      throw error;
    }
    return host.launch(sandbox, workspace, false);
  }

  /** The store has the room before any call can write to its workspace. */
  #assign(room: Room, workspace: string): Promise<void> {
    const { tenant, name, createdAt, lastUsedAt } = room;
    room.workspace = workspace;
    room.recorded = this.parts.records
      .add({ tenant, name, workspace, createdAt, lastUsedAt })
      .catch((cause: unknown) => {
        room.workspace = undefined;
        const options = { cause: asError(cause), retryAfterSeconds: 5 };
        throw new Refusal(
          'store_unavailable',
          'The room cannot be recorded just now. Try again shortly.',
          options,
        );
      });
    return room.recorded;
  }

  #checkWorkspaceLimit({ tenant }: Room): void {
    const { policy, index, metrics } = this.parts;
    const { workspaces } = policy.limits;
    if (index.of(tenant).filter((room) => room.workspace).length < workspaces) return;
    const message = `The tenant may keep ${workspaces} workspaces. Delete one with room_close and deleteWorkspace.`;
    const waitMs = this.#untilOldest(tenant, policy.rooms.retainMs, (room) => room.workspace !== undefined);
    throw limitRefusal(metrics, tenant, 'workspaces', message, waitMs);
  }

  /** How long until the least recently used of some rooms has rested for `ms`. */
  #untilOldest(tenant: string, ms: number, counts: (room: Room) => boolean): number {
    const rooms = this.parts.index.of(tenant).filter((room) => counts(room) && room.atRest);
    return rooms.reduce((soonest, { lastUsedAt }) => Math.min(soonest, lastUsedAt + ms - Date.now()), ms);
  }
}
