import { posix } from 'node:path';
import type { OnProgress } from '../engines/engine.ts';
import { Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { withSpaces } from '../policy/sandbox.ts';
import type { Container } from '../rooms/container.ts';
import type { Rooms, Visit } from '../rooms/rooms.ts';
import { roomId } from '../store/room-records.ts';
import { unlessAborted } from '../waiting.ts';
import { WORKSPACE } from '../wire/requests.ts';
import { type Caller, roomOf } from './caller.ts';
import { clone } from './clones.ts';
import type { Operation } from './operation.ts';
import { placeSkills } from './skills.ts';
import type { Job } from './tool.ts';

const WORKSPACE_LOST =
  'This room’s workspace has disappeared from the container engine, and its earlier files are gone. ' +
  'The room now has a new workspace. The call was not run: repeat it to go on there.';

export interface EntryOptions {
  signal: AbortSignal;
  onProgress: OnProgress;
  /** True if no agent reads the call's result. A lost workspace is then not reported, so that the next agent's call is. */
  unattended?: boolean;
}

/**
 * Leases a room's container for a call, and first installs the role's skills and clones its repositories if they are
 * missing.
 */
export class RoomEntry {
  /** The repositories that are known to be cloned, for each container. */
  readonly #ready = new WeakMap<Container, Set<string>>();
  /** The latest clone in each room. Clones run one at a time, because one's directory may be inside another's. */
  readonly #cloning = new Map<string, Promise<void>>();

  constructor(
    private readonly rooms: Rooms,
    private readonly start: (job: Job) => Promise<Operation>,
  ) {}

  /** Returns a lease that the caller must release. Throws a `Refusal` if the room cannot be started or prepared. */
  async enter(
    caller: Caller,
    sandbox: Sandbox,
    { signal, onProgress, unattended }: EntryOptions,
  ): Promise<Visit> {
    const visit = await this.rooms.enter(
      roomOf(caller),
      this.rooms.onOwnFolder ? sandbox : withSpaces(sandbox, caller),
      signal,
      onProgress,
    );
    const room = this.rooms.index.find(roomOf(caller));
    if (room?.hasUnreportedLoss && !unattended) {
      room.hasUnreportedLoss = false;
      visit.leave();
      throw new Refusal('workspace_lost', WORKSPACE_LOST);
    }
    const { container } = visit;
    const { repositories, skills } = caller.role;
    if (repositories.length + skills.length === 0) return visit;
    const ready = this.#ready.get(container) ?? new Set();
    this.#ready.set(container, ready);
    try {
      await unlessAborted(placeSkills(container, skills), signal);
      for (const route of repositories.filter(({ name }) => !ready.has(name))) {
        const options = [[{ file: posix.join(route.repository?.path ?? WORKSPACE, '.git') }]];
        const { index } = await container.request('choose', { options }, signal, ({ reply }) => reply);
        if (index === null) {
          onProgress(`Cloning ${route.name}`);
          await unlessAborted(
            this.#inTurn(caller, () => clone(caller, route, this.start)),
            signal,
          );
        }
        ready.add(route.name);
      }
      return { ...visit, link: await container.liveLink() };
    } catch (error) {
      visit.leave();
      throw error;
    }
  }

  #inTurn({ tenant, room }: Caller, work: () => Promise<void>): Promise<void> {
    const key = roomId({ tenant, name: room });
    const turn = (this.#cloning.get(key) ?? Promise.resolve())
      .then(work, work)
      .finally(() => this.#cloning.get(key) === turn && this.#cloning.delete(key));
    this.#cloning.set(key, turn);
    return turn;
  }
}
