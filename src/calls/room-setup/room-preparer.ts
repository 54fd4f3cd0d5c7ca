import { posix } from 'node:path';
import type { ProgressCallback } from '../../engines/engine.ts';
import { Refusal } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { withSpaces } from '../../policy/sandboxes/resolve-sandbox.ts';
import type { Container } from '../../rooms/containers/container.ts';
import type { RoomRegistry, AcquiredContainer } from '../../rooms/room-registry.ts';
import { roomId } from '../../store/table-stores/room-store.ts';
import { unlessAborted } from '../../util/async.ts';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import { type Caller, toRoomKey } from '../caller.ts';
import { cloneRepository } from './git-clone.ts';
import type { Operation } from '../operations/operation.ts';
import { installSkills } from './install-skills.ts';
import type { OperationRequest } from '../tool.ts';

const WORKSPACE_LOST =
  'This room’s workspace has disappeared from the container engine, and its earlier files are gone. ' +
  'The room now has a new workspace. The call was not run: repeat it to go on there.';

export interface AcquireOptions {
  signal: AbortSignal;
  onProgress: ProgressCallback;
  /**
   * True if no agent reads the call's result. A lost workspace is reported only once, so it is not reported to such a
   * call.
   */
  unattended?: boolean;
}

/**
 * Acquires a room's container for a call, and first installs the role's skills and clones its repositories if they
 * are missing.
 */
export class RoomPreparer {
  /** The repositories that are known to be cloned, for each container. */
  readonly #checkedRepositories = new WeakMap<Container, Set<string>>();
  /** The latest clone in each room. Clones run one at a time, because one's directory may be inside another's. */
  readonly #cloning = new Map<string, Promise<void>>();

  constructor(
    private readonly rooms: RoomRegistry,
    private readonly startOperation: (request: OperationRequest) => Promise<Operation>,
  ) {}

  /** The caller must release the container. Throws a `Refusal` if the room cannot be started or prepared. */
  async acquire(
    caller: Caller,
    sandbox: Sandbox,
    { signal, onProgress, unattended }: AcquireOptions,
  ): Promise<AcquiredContainer> {
    const acquired = await this.rooms.acquire(
      toRoomKey(caller),
      this.rooms.usesBindMount ? sandbox : withSpaces(sandbox, caller),
      signal,
      onProgress,
    );
    const room = this.rooms.index.find(toRoomKey(caller));
    if (room?.hasUnreportedLoss && !unattended) {
      room.hasUnreportedLoss = false;
      acquired.release();
      throw new Refusal('workspace_lost', WORKSPACE_LOST);
    }
    const { container } = acquired;
    const { repositories, skills } = caller.role;
    if (repositories.length + skills.length === 0) return acquired;
    const checked = this.#checkedRepositories.get(container) ?? new Set();
    this.#checkedRepositories.set(container, checked);
    try {
      await unlessAborted(installSkills(container, skills), signal);
      for (const route of repositories.filter(({ name }) => !checked.has(name))) {
        const options = [[{ file: posix.join(route.repository?.path ?? WORKSPACE_DIR, '.git') }]];
        const { index } = await container.request('choose', { options }, signal, ({ reply }) => reply);
        if (index === null) {
          onProgress(`Cloning ${route.name}`);
          await unlessAborted(
            this.#runExclusively(caller, () => cloneRepository(caller, route, this.startOperation)),
            signal,
          );
        }
        checked.add(route.name);
      }
      return { ...acquired, connection: await container.getLiveConnection() };
    } catch (error) {
      acquired.release();
      throw error;
    }
  }

  #runExclusively({ tenant, room }: Caller, work: () => Promise<void>): Promise<void> {
    const key = roomId({ tenant, name: room });
    const queued = (this.#cloning.get(key) ?? Promise.resolve())
      .then(work, work)
      .finally(() => this.#cloning.get(key) === queued && this.#cloning.delete(key));
    this.#cloning.set(key, queued);
    return queued;
  }
}
