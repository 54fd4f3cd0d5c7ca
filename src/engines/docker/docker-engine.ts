import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { ROOM_UID } from '../../wire/requests.ts';
import {
  type Attachment,
  type ContainerFacts,
  type Engine,
  EngineSaidNo,
  type Fate,
  ignoring,
  type ListedContainer,
  type ListedSpace,
  type OnProgress,
} from '../engine.ts';
import { factsOf, INSTANCE, labelsOf, WORKSPACE_LABEL } from '../labels.ts';
import type { DockerApi } from './api.ts';
import { putEntries } from './archive.ts';
import { attachTo } from './attachment.ts';
import { containerOptions, handedOver, HANDOVER, type Placement } from './container-options.ts';
import { Images, type ReadyImage, supportVolumesOf } from './images.ts';
import { type OwnFolder, ROOM_USER } from './own-folder.ts';
import { Volumes } from './volumes.ts';

const STATES: Record<string, ListedContainer['state']> = {
  created: 'unstarted',
  running: 'running',
  paused: 'running',
};

export interface DockerOptions {
  /** The image from which Node is copied for roomd. By default, the gateway's own Node is used if possible. */
  nodeImage?: string;
  /** A directory of this machine to use as every room's workspace, instead of a volume. */
  ownFolder?: OwnFolder;
  /** Called once, with the daemon's error message, if the daemon cannot limit the size of volumes. */
  onNoHardLimits?: (reason: string) => void;
}

/**
 * Runs rooms as Docker containers, with a volume for each workspace and space. The gateway talks to roomd through the
 * container's standard input and output.
 */
export class DockerEngine implements Engine {
  readonly carriesStreams = true;
  readonly onOwnFolder: boolean;
  readonly #images: Images;
  readonly #volumes: Volumes;
  /** A container's name is this prefix followed by its id. */
  readonly #prefix: string;

  constructor(
    private readonly api: DockerApi,
    private readonly instance: string,
    private readonly options: DockerOptions = {},
  ) {
    this.#images = new Images(api, instance, options.nodeImage, options.ownFolder?.user ?? ROOM_USER);
    this.#volumes = new Volumes(api, instance, (reason) => options.onNoHardLimits?.(reason));
    this.onOwnFolder = options.ownFolder !== undefined;
    this.#prefix = `warroom-${instance}-`;
  }

  async ping(ms: number): Promise<void> {
    // dockerode's `ping` accepts options, but its type declaration omits them.
    type Pings = { ping(options: object): Promise<unknown> };
    await this.api.ask((docker, abortSignal) => (docker as Pings).ping({ abortSignal }), ms);
  }

  async prepare(sandbox: Sandbox, onProgress: OnProgress): Promise<string> {
    try {
      return (await this.#images.ready(sandbox.image, onProgress)).id;
    } catch (error) {
      if (!sandbox.recipe || !(error instanceof Refusal) || error.code !== 'image_unavailable') throw error;
      throw new Refusal(
        error.code,
        `The operator must build this sandbox’s image with "warroom image build". ${error.message}`,
      );
    }
  }

  distrust(sandbox: Sandbox): void {
    this.#images.forget(sandbox.image);
  }

  async start(facts: ContainerFacts, sandbox: Sandbox): Promise<Attachment> {
    const { api } = this;
    const name = this.#prefix + facts.id;
    const workspaceVolume = this.#volumes.workspaceName(facts.workspace);
    const spaceVolume = (id: string) => this.#volumes.spaceName(id);
    const [known] = await Promise.all([
      this.#intactImage(sandbox),
      this.createWorkspace(facts.workspace, sandbox),
      ...(sandbox.spaces ?? []).map(({ id }) => this.#volumes.ensure(spaceVolume(id), sandbox.disk)),
    ]);
    const placement: Placement = {
      name,
      workspaceVolume,
      spaceVolume,
      labels: labelsOf(this.instance, facts),
      engine: api.info,
      ownFolder: this.options.ownFolder,
    };
    const image = await this.#create(sandbox, known, placement);

    // The owners must be changed before the start, which mounts an /etc/hostname. To unpack an archive, Debian's
    // Docker 26 opens every mount point for writing, and that fails for this one, because /etc is read-only.
    const roots = handedOver(sandbox, image).map(
      (folder) => ({ name: folder, type: 'directory', mode: 0o755, uid: ROOM_UID, gid: ROOM_UID }) as const,
    );
    if (!this.onOwnFolder && roots.length > 0) await putEntries(api, name, HANDOVER, roots);

    const attachment = await attachTo(api, name);
    try {
      await api.ask((docker) => docker.getContainer(name).start());
      return attachment;
    } catch (error) {
      attachment.stream.destroy();
      throw error;
    }
  }

  attach(id: string): Promise<Attachment> {
    return attachTo(this.api, this.#prefix + id);
  }

  async fate(id: string): Promise<Fate | undefined> {
    const found = await this.api
      .ask((docker) => docker.getContainer(this.#prefix + id).inspect(), 10_000)
      .catch(ignoring(404));
    if (!found || found.State.Status === 'removing' || found.State.Dead) return { cause: 'removed' };
    const { Running, OOMKilled, ExitCode } = found.State;
    if (Running) return undefined;
    return OOMKilled && ExitCode === 137 ? { cause: 'memory' } : { cause: 'exit', exitCode: ExitCode };
  }

  async listContainers(workspace?: string): Promise<ListedContainer[]> {
    const filters = {
      label: [`${INSTANCE}=${this.instance}`, ...(workspace ? [`${WORKSPACE_LABEL}=${workspace}`] : [])],
    };
    const found = await this.api.ask((docker) => docker.listContainers({ all: true, filters }));
    return found.map(({ Labels, State }) => ({ ...factsOf(Labels), state: STATES[State] ?? 'ended' }));
  }

  async removeContainer(id: string): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        await this.api
          .ask((docker) => docker.getContainer(this.#prefix + id).remove({ force: true, v: true }))
          .catch(ignoring(404));
        return;
      } catch (error) {
        // 409 means that another removal is in progress. Wait for it, because the workspace is in use until it ends.
        if (!(error instanceof EngineSaidNo) || error.status !== 409 || attempt === 50) throw error;
        await sleep(200);
      }
    }
  }

  async createWorkspace(id: string, { disk }: Sandbox): Promise<void> {
    if (!this.onOwnFolder) await this.#volumes.ensure(this.#volumes.workspaceName(id), disk);
  }

  async hasWorkspace(id: string): Promise<boolean> {
    return this.onOwnFolder || this.#volumes.exists(this.#volumes.workspaceName(id));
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

  tidy(): Promise<void> {
    return this.#images.tidy();
  }

  /**
   * Creates the container, and returns the image that was used. If the cached image no longer exists, it is prepared
   * again: the containerd image store deletes an image when a new build takes over its tag.
   */
  async #create(sandbox: Sandbox, known: ReadyImage, placement: Placement): Promise<ReadyImage> {
    const create = (image: ReadyImage) =>
      this.api.ask((docker) => docker.createContainer(containerOptions(sandbox, image, placement)));
    if (await create(known).catch(ignoring(404))) return known;
    this.distrust(sandbox);
    const present = await this.#images.ready(sandbox.image);
    await create(present);
    return present;
  }

  /**
   * Returns the prepared image, and prepares it again if one of its support volumes is missing, as after
   * `docker volume prune`. Otherwise Docker would silently mount an empty volume in its place.
   */
  async #intactImage(sandbox: Sandbox): Promise<ReadyImage> {
    const image = await this.#images.ready(sandbox.image);
    const present = await Promise.all(supportVolumesOf(image).map((name) => this.#volumes.exists(name)));
    if (present.every(Boolean)) return image;
    this.distrust(sandbox);
    return this.#images.ready(sandbox.image);
  }
}
