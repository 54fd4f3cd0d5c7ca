import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { ROOM_UID } from '../../wire/requests.ts';
import {
  type RoomdStream,
  type ContainerMetadata,
  type Engine,
  EngineApiError,
  type ExitReason,
  ignoreStatus,
  type ListedContainer,
  type ListedSpace,
  type ProgressCallback,
} from '../engine.ts';
import { labelsToMetadata, INSTANCE_LABEL, metadataToLabels, WORKSPACE_LABEL } from '../labels.ts';
import type { DockerApi } from './client/docker-api.ts';
import { writeContainerFiles } from './client/archive.ts';
import { attachToContainer } from './container-stream.ts';
import {
  buildContainerOptions,
  listChownTargets,
  CHOWN_MOUNT,
  type ContainerContext,
} from './container-options.ts';
import { ImagePreparer, type PreparedImage, listSupportVolumes } from './images/image-preparer.ts';
import { type BindMount, ROOM_USER } from './bind-mount.ts';
import { VolumeManager } from './volumes/volume-manager.ts';

const CONTAINER_STATES: Record<string, ListedContainer['state']> = {
  created: 'unstarted',
  running: 'running',
  paused: 'running',
};

export interface DockerEngineOptions {
  /** The image from which Node is copied for roomd. By default, the gateway's own Node is used if possible. */
  nodeImage?: string;
  /** A directory of this machine to use as every room's workspace, instead of a volume. */
  bindMount?: BindMount;
  /** Called once, with the daemon's error message, if the daemon cannot limit the size of volumes. */
  onNoHardLimits?: (reason: string) => void;
}

/**
 * Runs rooms as Docker containers, with a volume for each workspace and space. The gateway talks to roomd through the
 * container's standard input and output.
 */
export class DockerEngine implements Engine {
  readonly proxiesStreams = true;
  readonly usesBindMount: boolean;
  readonly #images: ImagePreparer;
  readonly #volumes: VolumeManager;
  /** A container's name is this prefix followed by its id. */
  readonly #namePrefix: string;

  constructor(
    private readonly api: DockerApi,
    private readonly instance: string,
    private readonly options: DockerEngineOptions = {},
  ) {
    this.#images = new ImagePreparer(api, instance, options.nodeImage, options.bindMount?.user ?? ROOM_USER);
    this.#volumes = new VolumeManager(api, instance, (reason) => options.onNoHardLimits?.(reason));
    this.usesBindMount = options.bindMount !== undefined;
    this.#namePrefix = `warroom-${instance}-`;
  }

  async ping(timeoutMs: number): Promise<void> {
    // dockerode's `ping` accepts options, but its type declaration omits them.
    type Pingable = { ping(options: object): Promise<unknown> };
    await this.api.request((docker, abortSignal) => (docker as Pingable).ping({ abortSignal }), timeoutMs);
  }

  async prepareImage(sandbox: Sandbox, onProgress: ProgressCallback): Promise<string> {
    try {
      return (await this.#images.prepare(sandbox.image, onProgress)).id;
    } catch (error) {
      if (!sandbox.recipe || !(error instanceof Refusal) || error.code !== 'image_unavailable') throw error;
      throw new Refusal(
        error.code,
        `The operator must build this sandbox’s image with "warroom image build". ${error.message}`,
      );
    }
  }

  invalidateImageCache(sandbox: Sandbox): void {
    this.#images.invalidate(sandbox.image);
  }

  async start(metadata: ContainerMetadata, sandbox: Sandbox): Promise<RoomdStream> {
    const { api } = this;
    const name = this.#namePrefix + metadata.id;
    const workspaceVolume = this.#volumes.workspaceName(metadata.workspace);
    const getSpaceVolume = (id: string) => this.#volumes.spaceName(id);
    const [cachedImage] = await Promise.all([
      this.#getVerifiedImage(sandbox),
      this.createWorkspace(metadata.workspace, sandbox),
      ...(sandbox.spaces ?? []).map(({ id }) => this.#volumes.ensure(getSpaceVolume(id), sandbox.disk)),
    ]);
    const context: ContainerContext = {
      name,
      workspaceVolume,
      getSpaceVolume,
      labels: metadataToLabels(this.instance, metadata),
      dockerInfo: api.info,
      bindMount: this.options.bindMount,
    };
    const image = await this.#createContainer(sandbox, cachedImage, context);

    // The owners must be changed before the start, which mounts an /etc/hostname. To unpack an archive, Debian's
    // Docker 26 opens every mount point for writing, and that fails for this one, because /etc is read-only.
    const chownEntries = listChownTargets(sandbox, image).map(
      (directory) =>
        ({ name: directory, type: 'directory', mode: 0o755, uid: ROOM_UID, gid: ROOM_UID }) as const,
    );
    if (!this.usesBindMount && chownEntries.length > 0)
      await writeContainerFiles(api, name, CHOWN_MOUNT, chownEntries);

    const roomdStream = await attachToContainer(api, name);
    try {
      await api.request((docker) => docker.getContainer(name).start());
      return roomdStream;
    } catch (error) {
      roomdStream.stream.destroy();
      throw error;
    }
  }

  attach(id: string): Promise<RoomdStream> {
    return attachToContainer(this.api, this.#namePrefix + id);
  }

  async getExitReason(id: string): Promise<ExitReason | undefined> {
    const container = await this.api
      .request((docker) => docker.getContainer(this.#namePrefix + id).inspect(), 10_000)
      .catch(ignoreStatus(404));
    if (!container || container.State.Status === 'removing' || container.State.Dead)
      return { cause: 'removed' };
    const { Running, OOMKilled, ExitCode } = container.State;
    if (Running) return undefined;
    return OOMKilled && ExitCode === 137 ? { cause: 'memory' } : { cause: 'exit', exitCode: ExitCode };
  }

  async listContainers(workspace?: string): Promise<ListedContainer[]> {
    const filters = {
      label: [
        `${INSTANCE_LABEL}=${this.instance}`,
        ...(workspace ? [`${WORKSPACE_LABEL}=${workspace}`] : []),
      ],
    };
    const containers = await this.api.request((docker) => docker.listContainers({ all: true, filters }));
    return containers.map(({ Labels, State }) => ({
      ...labelsToMetadata(Labels),
      state: CONTAINER_STATES[State] ?? 'ended',
    }));
  }

  async removeContainer(id: string): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        await this.api
          .request((docker) => docker.getContainer(this.#namePrefix + id).remove({ force: true, v: true }))
          .catch(ignoreStatus(404));
        return;
      } catch (error) {
        // 409 means that another removal is in progress. Wait for it, because the workspace is in use until it ends.
        if (!(error instanceof EngineApiError) || error.status !== 409 || attempt === 50) throw error;
        await sleep(200);
      }
    }
  }

  async createWorkspace(id: string, { disk }: Sandbox): Promise<void> {
    if (!this.usesBindMount) await this.#volumes.ensure(this.#volumes.workspaceName(id), disk);
  }

  async hasWorkspace(id: string): Promise<boolean> {
    return this.usesBindMount || this.#volumes.exists(this.#volumes.workspaceName(id));
  }

  listWorkspaces(): Promise<string[]> {
    return this.#volumes.listWorkspaces();
  }

  removeWorkspace(id: string): Promise<void> {
    return this.#volumes.remove(this.#volumes.workspaceName(id));
  }

  listSpaces(): Promise<ListedSpace[]> {
    return this.#volumes.listSpaces();
  }

  removeSpace(id: string): Promise<void> {
    return this.#volumes.removeSpace(id);
  }

  prune(): Promise<void> {
    return this.#images.prune();
  }

  /**
   * Creates the container, and returns the image that was used. If the cached image no longer exists, it is prepared
   * again: the containerd image store deletes an image when a new build takes over its tag.
   */
  async #createContainer(
    sandbox: Sandbox,
    cachedImage: PreparedImage,
    context: ContainerContext,
  ): Promise<PreparedImage> {
    const create = (image: PreparedImage) =>
      this.api.request((docker) => docker.createContainer(buildContainerOptions(sandbox, image, context)));
    if (await create(cachedImage).catch(ignoreStatus(404))) return cachedImage;
    this.invalidateImageCache(sandbox);
    const freshImage = await this.#images.prepare(sandbox.image);
    await create(freshImage);
    return freshImage;
  }

  /**
   * Returns the prepared image, and prepares it again if one of its support volumes is missing, as after
   * `docker volume prune`. Otherwise Docker would silently mount an empty volume in its place.
   */
  async #getVerifiedImage(sandbox: Sandbox): Promise<PreparedImage> {
    const image = await this.#images.prepare(sandbox.image);
    const volumesExist = await Promise.all(
      listSupportVolumes(image).map((name) => this.#volumes.exists(name)),
    );
    if (volumesExist.every(Boolean)) return image;
    this.invalidateImageCache(sandbox);
    return this.#images.prepare(sandbox.image);
  }
}
