import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import type { RoomRecords } from '../store/room-records.ts';
import type { Log } from '../telemetry/log.ts';

/** Deletes workspaces that belong to no room: those of deleted rooms, and those that the store does not know. */
export class LooseWorkspaces {
  readonly #doomed = new Set<string>();

  constructor(
    private readonly engine: Engine,
    private readonly records: RoomRecords,
    private readonly retainMs: () => number,
    private readonly log: Log,
  ) {}

  /** Deletes a workspace after `containerRemoved` resolves. If that fails, the reconciler tries again. */
  async discard(workspace: string, unused?: Promise<void>): Promise<void> {
    this.#doomed.add(workspace);
    try {
      await this.records.markLoose(workspace, 0);
      await unused;
      await this.engine.removeWorkspace(workspace);
      await this.records.forgetLoose(workspace);
      this.#doomed.delete(workspace);
    } catch (error) {
      this.log.warn({ workspace, cause: messageOf(error) }, 'cannot delete a workspace yet');
    }
  }

  /**
   * Deletes the listed workspaces that are due. An unknown workspace may hold work that a restored store has
   * forgotten, so it is first kept for the retention period.
   */
  async reconcile(listed: string[], isWanted: (workspace: string) => boolean): Promise<void> {
    const marked = await this.records.looseWorkspaces();
    const present = new Set(listed);
    for (const workspace of present) {
      if (isWanted(workspace)) continue;
      const deleteAt = this.#doomed.has(workspace) ? 0 : marked.get(workspace);
      if (deleteAt === undefined) {
        await this.records.markLoose(workspace, Date.now() + this.retainMs());
        this.log.warn({ workspace }, 'a workspace that belongs to no room is kept for the retain period');
      } else if (deleteAt <= Date.now()) await this.discard(workspace);
    }
    for (const workspace of marked.keys())
      if (!present.has(workspace) && !this.#doomed.has(workspace)) await this.records.forgetLoose(workspace);
  }
}
