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

/** Takes over what another gateway has left. */
export class Adoption {
  /** The workspaces of left-over warm containers that are still being looked at. */
  readonly undecided = new Set<string>();

  constructor(private readonly parts: AdoptionParts) {}

  /** Loads a room with those of its containers that still run. `assertWanted` is asked last before it does. */
  async room(record: RoomRecord, listed: ListedContainer[], assertWanted = () => {}): Promise<void> {
    const { host, index, ledger, provisioner } = this.parts;
    // Of two with one profile, the first listed is the newer.
    const running = listed.filter(({ state }) => state === 'running');
    const kept = [...new Map(running.toReversed().map((each) => [each.profile, each])).values()];
    const releases = await ledger.restore(record, kept);
    assertWanted();
    const room = index.add(new Room(record));
    // Its last use may not have been stored, and its operations are about to be taken over.
    if (kept.length > 0) room.noteActivity();
    kept.forEach((facts, at) => provisioner.restore(room, host.adopt(facts), () => releases[at]?.()));
  }

  /**
   * A warm container without a room is most likely unused, but a restored store may have forgotten its room.
   * So its workspace goes at once only where roomd never ran, or says that nothing was ever asked of it.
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
