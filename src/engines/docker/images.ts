import type { ImageInspectInfo } from 'dockerode';
import { Refusal } from '../../errors.ts';
import { baseImageName } from '../../policy/images.ts';
import { LOCAL_REPOSITORY } from '../../policy/schema/file.ts';
import { EngineSaidNo, ignoring, type OnProgress } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { buildBaseImage } from './base-image.ts';
import { etcRecipe } from './etc-volume.ts';
import { SUPPORT } from '../labels.ts';
import type { User } from './own-folder.ts';
import { pull } from './pull.ts';
import { type RuntimeSource, runtimeSource } from './runtime-volume.ts';
import { createSupportVolume, ensureVolume, removeHelper, STALE_HELPER_MS } from './volume-filler.ts';

/** An unused support volume is kept until it is this old, because another gateway on the daemon may still need it. */
const KEEP_UNUSED_MS = 7 * 86_400_000;

/** An image that is present on the daemon, with the support volumes that its containers mount. */
export interface ReadyImage {
  id: string;
  env: string[];
  /** The directories that the image's VOLUME instructions name. */
  volumes: string[];
  runtimeVolume: string;
  etcVolume: string;
  /** The empty volume that is mounted at `CHOWN_MOUNT`. */
  handoverVolume: string;
  /** Whether the image has an empty /workspace that the room's user owns. A new volume then inherits that owner. */
  hasWorkspace: boolean;
}

export function supportVolumesOf(image: ReadyImage): string[] {
  return [image.runtimeVolume, image.etcVolume, image.handoverVolume];
}

interface Preparation {
  done: Promise<ReadyImage>;
  ready?: ReadyImage;
  progress?: string;
  listeners: Set<OnProgress>;
}

/** Returns an image's details, or `undefined` if the daemon does not have the image. */
export function inspect(api: DockerApi, name: string): Promise<ImageInspectInfo | undefined> {
  return api.ask((docker) => docker.getImage(name).inspect()).catch(ignoring(404));
}

/** Returns an image's details, after pulling or building it if the daemon does not have it. */
export async function ensureImage(
  api: DockerApi,
  name: string,
  onProgress: OnProgress,
): Promise<ImageInspectInfo> {
  const present = await inspect(api, name);
  if (present) return present;
  // Never pull a locally built image: on a public registry, anyone could publish an image under this name.
  if (name.startsWith(`${LOCAL_REPOSITORY}:`))
    throw new EngineSaidNo(404, 'it has not been built on this engine.');
  await (name === baseImageName() ? buildBaseImage(api, onProgress) : pull(api, name, onProgress));
  return api.ask((docker) => docker.getImage(name).inspect());
}

/** Gets images and their support volumes ready, and caches the result. Concurrent requests share one preparation. */
export class Images {
  readonly #preparations = new Map<string, Preparation>();
  readonly #baseImage = baseImageName();
  readonly #runtime: RuntimeSource;
  readonly #fills = new Map<string, Promise<void>>();

  constructor(
    private readonly api: DockerApi,
    private readonly instance: string,
    nodeImage: string | undefined,
    private readonly user: User,
  ) {
    this.#runtime = runtimeSource(api, nodeImage);
  }

  /** Prepares an image, or the base image if `image` is `undefined`. Throws `image_unavailable` if it is unusable. */
  async ready(image: string | undefined, onProgress: OnProgress = () => {}): Promise<ReadyImage> {
    const name = image ?? this.#baseImage;
    const preparation = this.#preparations.get(name) ?? this.#begin(name);
    if (preparation.ready) return preparation.ready;
    if (preparation.progress) onProgress(preparation.progress);
    preparation.listeners.add(onProgress);
    return preparation.done.finally(() => preparation.listeners.delete(onProgress));
  }

  /** Drops an image's cached result. A preparation that is still in progress is kept. */
  forget(image: string | undefined): void {
    const name = image ?? this.#baseImage;
    if (this.#preparations.get(name)?.ready) this.#preparations.delete(name);
  }

  /** Drops the cached results of changed images, and removes abandoned helper containers and old unused volumes. */
  async tidy(): Promise<void> {
    const { api } = this;
    for (const [name, { ready }] of this.#preparations) {
      if (ready && (await inspect(api, name))?.Id !== ready.id) this.forget(name);
    }
    const filters = { label: [SUPPORT] };
    for (const { Id, Created } of await api.ask((docker) => docker.listContainers({ all: true, filters }))) {
      if (Date.now() - Created * 1000 > 5 * STALE_HELPER_MS) await removeHelper(api, Id);
    }
    const wanted = [...this.#preparations.values()].map(({ ready }) => ready && supportVolumesOf(ready));
    // A preparation that is still in progress could need any of the volumes.
    if (wanted.includes(undefined)) return;
    const unused = await api.ask((docker) =>
      docker.listVolumes({ filters: { ...filters, dangling: ['true'] } }),
    );
    for (const volume of unused.Volumes ?? []) {
      const old = Date.now() - Date.parse(String(Reflect.get(volume, 'CreatedAt'))) > KEEP_UNUSED_MS;
      if (!old || wanted.flat().includes(volume.Name)) continue;
      await api.ask((docker) => docker.getVolume(volume.Name).remove()).catch(ignoring(404, 409));
    }
  }

  #begin(name: string): Preparation {
    const report = (text: string) => {
      preparation.progress = text;
      for (const listener of preparation.listeners) listener(text);
    };
    const done = this.#prepare(name, report).then(
      (ready) => (preparation.ready = ready),
      (cause: unknown) => {
        this.#preparations.delete(name);
        if (!(cause instanceof EngineSaidNo)) throw cause;
        throw new Refusal('image_unavailable', `Cannot use the image ${name}: ${cause.message}`, { cause });
      },
    );
    const preparation: Preparation = { done, listeners: new Set() };
    this.#preparations.set(name, preparation);
    return preparation;
  }

  async #prepare(name: string, report: OnProgress): Promise<ReadyImage> {
    const { Id: id, Config: config } = await ensureImage(this.api, name, report);
    if (this.#runtime.nodeImage) await ensureImage(this.api, this.#runtime.nodeImage, report);
    const [runtime, etc] = [this.#runtime.recipe(id), etcRecipe(this.api, id, this.user)];
    await Promise.all(
      [runtime, etc].map((recipe) => {
        // Fill each volume only once at a time, because `ensureSupportVolume` treats this instance's own lock as stale.
        const fill =
          this.#fills.get(recipe.name) ??
          ensureVolume(this.api, this.instance, recipe).finally(() => this.#fills.delete(recipe.name));
        this.#fills.set(recipe.name, fill);
        return fill;
      }),
    );
    const handoverVolume = 'warroom-handover';
    await createSupportVolume(this.api, handoverVolume);
    const volumes = Object.keys(config?.Volumes ?? {});
    return {
      id,
      env: config?.Env ?? [],
      volumes,
      runtimeVolume: runtime.name,
      etcVolume: etc.name,
      handoverVolume,
      hasWorkspace: name === this.#baseImage,
    };
  }
}
