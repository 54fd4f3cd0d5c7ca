import type { Engine } from '../../engines/engine.ts';
import { getErrorMessage } from '../../errors.ts';
import type { RoomStore } from '../../store/table-stores/room-store.ts';
import type { Log } from '../../telemetry/log.ts';

/** Deletes workspaces that belong to no room: those of deleted rooms, and those that the store does not know. */
export class OrphanedWorkspaces {
  readonly #pendingDeletion = new Set<string>();

  constructor(
    private readonly engine: Engine,
    private readonly roomStore: RoomStore,
    private readonly retainMs: () => number,
    private readonly log: Log,
  ) {}

  /** Deletes a workspace after `containerRemoved` resolves. If that fails, the reconciler tries again. */
  async discard(workspace: string, containerRemoved?: Promise<void>): Promise<void> {
    this.#pendingDeletion.add(workspace);
    try {
      await this.roomStore.markOrphaned(workspace, 0);
      await containerRemoved;
      await this.engine.removeWorkspace(workspace);
      await this.roomStore.unmarkOrphaned(workspace);
      this.#pendingDeletion.delete(workspace);
    } catch (error) {
      this.log.warn({ workspace, cause: getErrorMessage(error) }, 'cannot delete a workspace yet');
    }
  }

  /**
   * Deletes the listed workspaces that are due. An unknown workspace may hold work that a restored store has
   * forgotten, so it is first kept for the retention period.
   */
  async reconcile(listed: string[], isInUse: (workspace: string) => boolean): Promise<void> {
    const marked = await this.roomStore.listOrphanedWorkspaces();
    const present = new Set(listed);
    for (const workspace of present) {
      if (isInUse(workspace)) continue;
      const deleteAt = this.#pendingDeletion.has(workspace) ? 0 : marked.get(workspace);
      if (deleteAt === undefined) {
        await this.roomStore.markOrphaned(workspace, Date.now() + this.retainMs());
        this.log.warn({ workspace }, 'a workspace that belongs to no room is kept for the retain period');
      } else if (deleteAt <= Date.now()) await this.discard(workspace);
    }
    for (const workspace of marked.keys())
      if (!present.has(workspace) && !this.#pendingDeletion.has(workspace))
        await this.roomStore.unmarkOrphaned(workspace);
  }
}
