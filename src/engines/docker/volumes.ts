import { EngineSaidNo, ignoring, type ListedSpace, SpaceInUse } from '../engine.ts';
import { INSTANCE, WORKSPACE_LABEL } from '../labels.ts';
import type { DockerApi } from './api.ts';

const REMOVE_MS = 10 * 60_000;

/** Whether the engine has said that it cannot limit a volume's size. Some say so with the status 500. */
function lacksQuotas(error: unknown): error is EngineSaidNo {
  if (!(error instanceof EngineSaidNo)) return false;
  return (
    [400, 501].includes(error.status) || /no quota support|invalid option|not support/i.test(error.message)
  );
}

/** The hard limit lies above `disk`, so that roomd's guard comes first and can say what happened. */
export function hardLimitFor(disk: number): number {
  return 2 * disk;
}

/** The volumes of one gateway's workspaces and spaces. */
export class Volumes {
  #hasHardLimits = true;

  constructor(
    private readonly api: DockerApi,
    private readonly instance: string,
    private readonly onNoHardLimits: (reason: string) => void,
  ) {}

  workspaceName(id: string): string {
    return `warroom-${this.instance}-${id}`;
  }

  /** Named apart from workspaces, which go when no room has them. */
  spaceName(id: string): string {
    return `warroom-space-${this.instance}-${id}`;
  }

  /** Where the engine's disk has project quotas, the volume gets a hard limit. A volume that exists stays as it is. */
  async ensure(name: string, disk: number): Promise<void> {
    const create = (DriverOpts?: Record<string, string>) =>
      this.api.ask((docker) =>
        docker.createVolume({ Name: name, Labels: { [INSTANCE]: this.instance }, DriverOpts }),
      );
    try {
      if (this.#hasHardLimits) return void (await create({ size: String(hardLimitFor(disk)) }));
    } catch (error) {
      // Any other failure may pass, and a volume that is made without its limit never gets one.
      if (!lacksQuotas(error)) throw error;
      if (this.#hasHardLimits) this.onNoHardLimits(error.message);
      this.#hasHardLimits = false;
    }
    await create();
  }

  async exists(name: string): Promise<boolean> {
    return (
      (await this.api.ask((docker) => docker.getVolume(name).inspect()).catch(ignoring(404))) !== undefined
    );
  }

  async remove(name: string): Promise<void> {
    await this.api.ask((docker) => docker.getVolume(name).remove(), REMOVE_MS).catch(ignoring(404));
  }

  listWorkspaces(): Promise<string[]> {
    return this.#listIds(this.workspaceName(''));
  }

  async listSpaces(): Promise<ListedSpace[]> {
    const [ids, containers] = await Promise.all([
      this.#listIds(this.spaceName('')),
      this.api.ask((docker) => docker.listContainers({ all: true, filters: this.#own() })),
    ]);
    return ids.map((id) => ({
      id,
      mountedWith: containers
        .filter(({ Mounts }) => Mounts.some(({ Name }) => Name === this.spaceName(id)))
        .map(({ Labels }) => Labels[WORKSPACE_LABEL] ?? ''),
    }));
  }

  async removeSpace(id: string): Promise<void> {
    await this.remove(this.spaceName(id)).catch((error: unknown) => {
      throw error instanceof EngineSaidNo && error.status === 409 ? new SpaceInUse() : error;
    });
  }

  async #listIds(prefix: string): Promise<string[]> {
    const { Volumes } = await this.api.ask((docker) => docker.listVolumes({ filters: this.#own() }));
    return (Volumes ?? []).flatMap(({ Name }) => (Name.startsWith(prefix) ? Name.slice(prefix.length) : []));
  }

  #own(): Record<string, string[]> {
    return { label: [`${INSTANCE}=${this.instance}`] };
  }
}
