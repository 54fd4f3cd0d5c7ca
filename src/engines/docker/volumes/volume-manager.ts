import { EngineApiError, ignoreStatus, type ListedSpace, SpaceInUseError } from '../../engine.ts';
import { INSTANCE_LABEL, WORKSPACE_LABEL } from '../../labels.ts';
import type { DockerApi } from '../client/docker-api.ts';

const REMOVE_TIMEOUT_MS = 10 * 60_000;

/** Returns whether the error means that the daemon cannot limit a volume's size. Some daemons use status 500 for it. */
function isQuotaUnsupportedError(error: unknown): error is EngineApiError {
  if (!(error instanceof EngineApiError)) return false;
  return (
    [400, 501].includes(error.status) || /no quota support|invalid option|not support/i.test(error.message)
  );
}

/**
 * Returns a volume's hard size limit. It is above `disk`, so that roomd's own quota check triggers first and can tell
 * the agent what happened.
 */
export function computeHardLimit(disk: number): number {
  return 2 * disk;
}

/** Creates, lists and removes the Docker volumes of one instance's workspaces and spaces. */
export class VolumeManager {
  #supportsHardLimits = true;

  constructor(
    private readonly api: DockerApi,
    private readonly instance: string,
    private readonly onNoHardLimits: (reason: string) => void,
  ) {}

  workspaceName(id: string): string {
    return `warroom-${this.instance}-${id}`;
  }

  /** A space has a different prefix, so that it is never taken for a workspace without a room, which gets deleted. */
  spaceName(id: string): string {
    return `warroom-space-${this.instance}-${id}`;
  }

  /** Creates a volume, with a hard size limit if the daemon's disk has project quotas. An existing one is unchanged. */
  async ensure(name: string, disk: number): Promise<void> {
    const create = (DriverOpts?: Record<string, string>) =>
      this.api.request((docker) =>
        docker.createVolume({ Name: name, Labels: { [INSTANCE_LABEL]: this.instance }, DriverOpts }),
      );
    try {
      if (this.#supportsHardLimits) {
        await create({ size: String(computeHardLimit(disk)) });
        return;
      }
    } catch (error) {
      // Any other failure may be temporary, and a volume that is created without a limit can never get one.
      if (!isQuotaUnsupportedError(error)) throw error;
      if (this.#supportsHardLimits) this.onNoHardLimits(error.message);
      this.#supportsHardLimits = false;
    }
    await create();
  }

  async exists(name: string): Promise<boolean> {
    return (
      (await this.api.request((docker) => docker.getVolume(name).inspect()).catch(ignoreStatus(404))) !==
      undefined
    );
  }

  async remove(name: string): Promise<void> {
    await this.api
      .request((docker) => docker.getVolume(name).remove(), REMOVE_TIMEOUT_MS)
      .catch(ignoreStatus(404));
  }

  listWorkspaces(): Promise<string[]> {
    return this.#listIds(this.workspaceName(''));
  }

  async listSpaces(): Promise<ListedSpace[]> {
    const [ids, containers] = await Promise.all([
      this.#listIds(this.spaceName('')),
      this.api.request((docker) => docker.listContainers({ all: true, filters: this.#instanceFilter() })),
    ]);
    return ids.map((id) => ({
      id,
      mountingWorkspaces: containers
        .filter(({ Mounts }) => Mounts.some(({ Name }) => Name === this.spaceName(id)))
        .map(({ Labels }) => Labels[WORKSPACE_LABEL] ?? ''),
    }));
  }

  async removeSpace(id: string): Promise<void> {
    await this.remove(this.spaceName(id)).catch((error: unknown) => {
      throw error instanceof EngineApiError && error.status === 409 ? new SpaceInUseError() : error;
    });
  }

  async #listIds(prefix: string): Promise<string[]> {
    const { Volumes } = await this.api.request((docker) =>
      docker.listVolumes({ filters: this.#instanceFilter() }),
    );
    return (Volumes ?? []).flatMap(({ Name }) => (Name.startsWith(prefix) ? Name.slice(prefix.length) : []));
  }

  #instanceFilter(): Record<string, string[]> {
    return { label: [`${INSTANCE_LABEL}=${this.instance}`] };
  }
}
