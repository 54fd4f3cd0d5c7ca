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

/** Another gateway on the engine may still want a volume that no container uses just now. */
const KEEP_UNUSED_MS = 7 * 86_400_000;

/** An image that containers can be started from. */
export interface ReadyImage {
  id: string;
  env: string[];
  /** The folders that its VOLUME lines name. */
  volumes: string[];
  runtimeVolume: string;
  etcVolume: string;
  handoverVolume: string;
  /** It has an empty /workspace that belongs to the room's user, so a new volume needs no handover. */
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

export function inspect(api: DockerApi, name: string): Promise<ImageInspectInfo | undefined> {
  return api.ask((docker) => docker.getImage(name).inspect()).catch(ignoring(404));
}

/** Pulls or builds an image that the engine does not have. */
export async function ensureImage(
  api: DockerApi,
  name: string,
  onProgress: OnProgress,
): Promise<ImageInspectInfo> {
  const present = await inspect(api, name);
  if (present) return present;
  // A pull would ask a public registry, where anyone's image could have this name.
  if (name.startsWith(`${LOCAL_REPOSITORY}:`))
    throw new EngineSaidNo(404, 'it has not been built on this engine.');
  await (name === baseImageName() ? buildBaseImage(api, onProgress) : pull(api, name, onProgress));
  return api.ask((docker) => docker.getImage(name).inspect());
}

/** Prepares each image once, however many rooms ask for it at the same time. */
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

  async ready(image: string | undefined, onProgress: OnProgress = () => {}): Promise<ReadyImage> {
    const name = image ?? this.#baseImage;
    const preparation = this.#preparations.get(name) ?? this.#begin(name);
    if (preparation.ready) return preparation.ready;
    if (preparation.progress) onProgress(preparation.progress);
    preparation.listeners.add(onProgress);
    return preparation.done.finally(() => preparation.listeners.delete(onProgress));
  }

  forget(image: string | undefined): void {
    const name = image ?? this.#baseImage;
    if (this.#preparations.get(name)?.ready) this.#preparations.delete(name);
  }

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
        // One fill at a time for each volume: a lock that this gateway holds is otherwise taken to be stale.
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
