import type { ListedContainer } from '../engines/engine.ts';
import type { RoomRecord } from '../store/room-records.ts';
import { ContainerGone } from './container-gone.ts';
import type { Host } from './host.ts';
import type { Ledger } from './ledger.ts';
import type { LooseWorkspaces } from './loose-workspaces.ts';
import type { Provisioner } from './provisioner.ts';
import { Room, type RoomIndex } from './room.ts';

export interface AdoptionParts {
  host: Host;
  index: RoomIndex;
  ledger: Ledger;
  provisioner: Provisioner;
  loose: LooseWorkspaces;
}

/** Takes over the rooms and containers that an earlier gateway, or another replica, left running. */
export class Adoption {
  /** The workspaces that `removeOrphanedWarmContainer` is still inspecting. The reconciler leaves them alone. */
  readonly undecided = new Set<string>();

  constructor(private readonly parts: AdoptionParts) {}

  /**
   * Loads a room and its running containers into memory. `assertStillOwned` is called just before the room is added,
   * and cancels the recovery by throwing.
   */
  async room(record: RoomRecord, listed: ListedContainer[], assertWanted = () => {}): Promise<void> {
    const { host, index, ledger, provisioner } = this.parts;
    // If two containers have the same fingerprint, keep the one that is listed first, which is the newer.
    const running = listed.filter(({ state }) => state === 'running');
    const kept = [...new Map(running.toReversed().map((each) => [each.profile, each])).values()];
    const releases = await ledger.restore(record, kept);
    assertWanted();
    const room = index.add(new Room(record));
    // The room's last use may not have been stored, and its operations are about to be resumed, so it must not look
    // idle.
    if (kept.length > 0) room.noteActivity();
    kept.forEach((facts, at) => provisioner.restore(room, host.adopt(facts), () => releases[at]?.()));
  }

  /**
   * Removes a warm container that belongs to no room. It is most likely unused, but a store that was restored from a
   * backup may have forgotten its room. So its workspace is deleted immediately only if roomd never ran, or reports
   * that it never received a request.
   */
  async clearSpare(listed: ListedContainer): Promise<void> {
    const { host, loose } = this.parts;
    this.undecided.add(listed.workspace);
    const container = host.adopt(listed);
    if (listed.state === 'running') await container.link().catch(() => {});
    const unused = listed.state === 'unstarted' || container.status?.used === false;
    container.end(new ContainerGone('cancelled', 'The container belongs to no room.'));
    if (unused && container.ended) await loose.discard(listed.workspace, host.removed(container));
    this.undecided.delete(listed.workspace);
  }
}

export function isLeftOverSpare({ pooled, state }: ListedContainer): boolean {
  return pooled && state !== 'ended';
}
