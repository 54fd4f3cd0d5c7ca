import type { ListedContainer } from '../../engines/engine.ts';
import type { RoomRecord } from '../../store/table-stores/room-store.ts';
import { ContainerGoneError } from '../containers/container-gone-error.ts';
import type { ContainerScheduler } from '../containers/container-scheduler.ts';
import type { QuotaTracker } from '../limits/quota-tracker.ts';
import type { OrphanedWorkspaces } from './orphaned-workspaces.ts';
import type { ContainerProvisioner } from '../container-provisioner.ts';
import { Room, type RoomIndex } from '../room.ts';

export interface RoomRecoveryDeps {
  scheduler: ContainerScheduler;
  index: RoomIndex;
  quotaTracker: QuotaTracker;
  provisioner: ContainerProvisioner;
  orphans: OrphanedWorkspaces;
}

/** Takes over the rooms and containers that an earlier gateway, or another replica, left running. */
export class RoomRecovery {
  /** The workspaces that `removeOrphanedWarmContainer` is still inspecting. The reconciler leaves them alone. */
  readonly workspacesUnderInspection = new Set<string>();

  constructor(private readonly deps: RoomRecoveryDeps) {}

  /**
   * Loads a room and its running containers into memory. `assertStillOwned` is called just before the room is added,
   * and cancels the recovery by throwing.
   */
  async recoverRoom(
    record: RoomRecord,
    listed: ListedContainer[],
    assertStillOwned = () => {},
  ): Promise<void> {
    const { scheduler, index, quotaTracker, provisioner } = this.deps;
    // If two containers have the same fingerprint, keep the one that is listed first, which is the newer.
    const running = listed.filter(({ state }) => state === 'running');
    const newest = [
      ...new Map(running.toReversed().map((container) => [container.fingerprint, container])).values(),
    ];
    const releaseReservations = await quotaTracker.restore(record, newest);
    assertStillOwned();
    const room = index.add(new Room(record));
    // The room's last use may not have been stored, and its operations are about to be resumed, so it must not look
    // idle.
    if (newest.length > 0) room.markActive();
    newest.forEach((metadata, position) =>
      provisioner.restore(room, scheduler.adopt(metadata), () => releaseReservations[position]?.()),
    );
  }

  /**
   * Removes a warm container that belongs to no room. It is most likely unused, but a store that was restored from a
   * backup may have forgotten its room. So its workspace is deleted immediately only if roomd never ran, or reports
   * that it never received a request.
   */
  async removeOrphanedWarmContainer(listed: ListedContainer): Promise<void> {
    const { scheduler, orphans } = this.deps;
    this.workspacesUnderInspection.add(listed.workspace);
    const container = scheduler.adopt(listed);
    if (listed.state === 'running') await container.getConnection().catch(() => {});
    const isUnused = listed.state === 'unstarted' || container.status?.used === false;
    container.end(new ContainerGoneError('cancelled', 'The container belongs to no room.'));
    if (isUnused && container.endReason)
      await orphans.discard(listed.workspace, scheduler.waitForRemoval(container));
    this.workspacesUnderInspection.delete(listed.workspace);
  }
}

export function isLiveWarmContainer({ pooled, state }: ListedContainer): boolean {
  return pooled && state !== 'ended';
}
