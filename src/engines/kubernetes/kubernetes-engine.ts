import type { TLSSocket } from 'node:tls';
import type { V1Pod } from '@kubernetes/client-node';
import { LRUCache } from 'lru-cache';
import { messageOf, Refusal } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { formatDuration } from '../../policy/quantities.ts';
import { ROOMD_PORT } from '../../wire/requests.ts';
import {
  type Attachment,
  type ContainerFacts,
  type Engine,
  type Fate,
  ignoring,
  type ListedContainer,
  type ListedSpace,
  SpaceInUse,
  type StartControl,
} from '../engine.ts';
import { INSTANCE } from '../labels.ts';
import type { KubernetesApi } from './api.ts';
import { Claims } from './claims.ts';
import { dial } from './dial.ts';
import { nameOf, podFor, secretFor, spaceNameOf } from './manifests.ts';
import { Mirror } from './mirror.ts';
import { NetworkCheck } from './network-check.ts';
import { creationFailure, standingOf, startFailure } from './pod-start.ts';
import { type PodView, viewOf } from './pod-view.ts';
import { contestedSpaces, type Holder, levelFor } from './selinux.ts';
import type { KubernetesSettings } from './settings.ts';

/** A Pod on a node that has gone stays until someone forces it out, so its removal is awaited only so long. */
const REMOVAL_MS = 15_000;

export interface KubernetesParts {
  api: KubernetesApi;
  instance: string;
  settings: KubernetesSettings;
  /** The key of one container, which every replica must come to. */
  keyFor: (id: string) => Buffer;
  warn: (message: string) => void;
}

/** A Pod for each container, and a claim for each workspace. The API server is not on the path of a call. */
export class KubernetesEngine implements Engine {
  readonly carriesStreams = false;
  readonly #pods: Mirror<V1Pod, PodView>;
  readonly #claims: Claims;
  /** Pods that the watch may not have shown yet, by their ids. */
  readonly #starting = new Map<string, Holder>();
  readonly #gone = new LRUCache<string, PodView>({ max: 1000 });
  readonly #network: NetworkCheck | undefined;
  readonly #namespace: string;

  private constructor(private readonly parts: KubernetesParts) {
    const { api, instance, settings } = parts;
    const namespace = (this.#namespace = settings.namespace);
    const labelSelector = `${INSTANCE}=${instance}`;
    this.#network = settings.allowOpenNetwork
      ? undefined
      : new NetworkCheck(settings.gatewayPorts, parts.warn);
    this.#pods = new Mirror(api, {
      path: `/api/v1/namespaces/${namespace}/pods`,
      labelSelector,
      list: (page) => api.ask((core, options) => core.listNamespacedPod({ namespace, ...page }, options)),
      viewOf,
      onGone: (pod) => this.#gone.set(pod.facts.id, { ...pod, fate: pod.fate ?? { cause: 'removed' } }),
    });
    this.#claims = new Claims(api, instance, settings);
  }

  static async open(parts: KubernetesParts): Promise<KubernetesEngine> {
    const engine = new KubernetesEngine(parts);
    await Promise.all([engine.#pods.open(), engine.#claims.open()]);
    return engine;
  }

  close(): void {
    this.#pods.close();
    this.#claims.close();
  }

  /** Asks for a Pod that is not there, which takes the API server, its database and the gateway's rights. */
  async ping(ms: number): Promise<void> {
    await this.parts.api
      .ask((core, options) => core.readNamespacedPod(this.#place('ping'), options), ms)
      .catch(ignoring(404));
  }

  /** Nodes pull images themselves, so a tag that has moved is not noticed. */
  prepare(sandbox: Sandbox): Promise<string> {
    const image = sandbox.image ?? this.parts.settings.baseImage;
    if (image) return Promise.resolve(image);
    const message = `The sandbox "${sandbox.name}" names no image, and the gateway has no --base-image.`;
    return Promise.reject(new Refusal('image_unavailable', message));
  }

  distrust(): void {}

  async start(facts: ContainerFacts, sandbox: Sandbox, control: StartControl): Promise<Attachment> {
    this.#network?.assertNotKnownOpen();
    const stream = await this.#create(facts, sandbox)
      .then(
        () => this.#awaitRoomd(facts, control),
        (error: unknown) => Promise.reject(creationFailure(sandbox.name, error)),
      )
      .finally(() => this.#starting.delete(facts.id));
    if (!this.#network) return this.#attachment(facts.id, stream);
    control.onProgress('Checking that the room is off the network');
    await this.#network.assertClosed(stream, this.#pod(facts.id)?.node ?? '');
    return this.attach(facts.id);
  }

  async attach(id: string): Promise<Attachment> {
    return this.#attachment(id, await this.#dial(id));
  }

  fate(id: string): Promise<Fate | undefined> {
    const pod = this.#pod(id);
    return Promise.resolve(pod ? pod.fate : { cause: 'removed' });
  }

  listContainers(workspace?: string): Promise<ListedContainer[]> {
    // A Pod with an address counts as running: roomd answers a second or so before the kubelet says so.
    const listed = ({ facts, fate, address }: PodView): ListedContainer => ({
      ...facts,
      state: fate ? 'ended' : address ? 'running' : 'unstarted',
    });
    const wanted = ({ deleting, facts }: PodView) =>
      !deleting && facts.workspace === (workspace ?? facts.workspace);
    return new Promise((resolve) => resolve(this.#pods.all().filter(wanted).map(listed)));
  }

  async removeContainer(id: string): Promise<void> {
    const place = this.#place(id);
    await this.parts.api
      .ask((core, options) => core.deleteNamespacedPod(place, options))
      .catch(ignoring(404));
    await this.#pods.until(place.name, (pod) => !pod, REMOVAL_MS);
  }

  async createWorkspace(id: string, { name, disk }: Sandbox): Promise<void> {
    await this.#claims
      .ensureWorkspace(id, disk)
      .catch((error: unknown) => Promise.reject(creationFailure(name, error)));
  }

  hasWorkspace(id: string): Promise<boolean> {
    return this.#claims.hasWorkspace(id);
  }

  listWorkspaces(): Promise<string[]> {
    return new Promise((resolve) => resolve(this.#claims.workspaces()));
  }

  removeWorkspace(id: string): Promise<void> {
    return this.#claims.removeWorkspace(id);
  }

  listSpaces(): Promise<ListedSpace[]> {
    return new Promise((resolve) =>
      resolve(this.#claims.spaces().map((id) => ({ id, mountedWith: this.#workspacesWith(id) }))),
    );
  }

  /** Kubernetes would accept the deletion, and keep new Pods from the claim until the last one had left it. */
  async removeSpace(id: string): Promise<void> {
    if (this.#workspacesWith(id).length > 0) throw new SpaceInUse();
    await this.#claims.removeSpace(id);
  }

  async tidy(): Promise<void> {}

  /** The Pods that run or are about to. */
  #holders(): Holder[] {
    return this.#pods
      .all()
      .flatMap(({ fate, facts, level, spaces }) =>
        fate ? [] : { workspace: facts.workspace, level, spaces },
      )
      .concat([...this.#starting.values()]);
  }

  #workspacesWith(space: string): string[] {
    const name = spaceNameOf(this.parts.instance, space);
    return this.#holders().flatMap(({ workspace, spaces }) => (spaces.includes(name) ? workspace : []));
  }

  #place(id: string): { namespace: string; name: string } {
    return { namespace: this.#namespace, name: nameOf(this.parts.instance, id) };
  }

  #pod(id: string): PodView | undefined {
    return this.#pods.get(this.#place(id).name) ?? this.#gone.get(id);
  }

  #attachment(id: string, stream: TLSSocket): Attachment {
    return { stream, complaints: () => this.#pod(id)?.lastWords ?? '' };
  }

  async #dial(id: string): Promise<TLSSocket> {
    const address = this.#pod(id)?.address;
    if (!address) throw new Error('it has no address');
    return dial(address, ROOMD_PORT, this.parts.keyFor(id));
  }

  /** The Secret comes last, since it names the Pod as its owner. The kubelet needs it only after the init container. */
  async #create(facts: ContainerFacts, sandbox: Sandbox): Promise<void> {
    const { api, instance, settings, keyFor } = this.parts;
    const namespace = this.#namespace;
    const claimUid = await this.#claims.ensureWorkspace(facts.workspace, sandbox.disk);
    await this.#claims.ensureSpaces(sandbox);
    const leaving = this.#pods
      .all()
      .flatMap((pod) => (pod.deleting && pod.facts.workspace === facts.workspace ? pod.facts.id : []));
    const level = this.#takeLevel(facts, sandbox);
    const body = podFor({ instance, claimUid, leaving, level }, facts, sandbox, settings);
    const pod = await api.ask((core, options) => core.createNamespacedPod({ namespace, body }, options));
    const secret = secretFor(pod, keyFor(facts.id));
    await api.ask((core, options) => core.createNamespacedSecret({ namespace, body: secret }, options));
  }

  /** It does not wait, so two Pods of a room that start at once agree. */
  #takeLevel({ id, workspace }: ContainerFacts, sandbox: Sandbox): string {
    const { instance, warn } = this.parts;
    const spaces = (sandbox.spaces ?? []).map((space) => spaceNameOf(instance, space.id));
    const holders = this.#holders();
    const hasSpaces =
      this.#claims.hasSpaces() || [{ spaces }, ...holders].some((each) => each.spaces.length > 0);
    const next = { workspace, spaces, level: levelFor(workspace, holders, { instance, hasSpaces }) };
    for (const space of contestedSpaces(next, holders))
      warn(
        `Pods of different SELinux levels mount ${space}. Where SELinux labels that volume, only one of them can use it. ` +
          'This ends when the rooms that have a level of their own have stopped.',
      );
    this.#starting.set(id, next);
    return next.level;
  }

  async #awaitRoomd(
    { id, sandbox, workspace }: ContainerFacts,
    { signal, onProgress }: StartControl,
  ): Promise<TLSSocket> {
    const { settings } = this.parts;
    // Why a volume is not made shows only in the events of its claim.
    const withVolume = async (failure: Refusal) => {
      const event = this.#pod(id)?.node ? undefined : await this.#lastEvent(workspace, 'any');
      return event ? new Refusal(failure.code, `${failure.message} Its volume: ${event}`) : failure;
    };
    const began = performance.now();
    for (let told, silence; ;) {
      signal.throwIfAborted();
      const [pod, elapsed] = [this.#pod(id), performance.now() - began];
      const standing = standingOf(pod, sandbox, elapsed, settings);
      if ('failure' in standing) throw await withVolume(standing.failure);
      if (standing.progress !== told) onProgress((told = standing.progress));
      if (elapsed > settings.startMs) {
        const why = silence ?? (await this.#lastEvent(id, 'Warning')) ?? standing.progress;
        throw await withVolume(
          startFailure(sandbox, `it did not answer in ${formatDuration(settings.startMs)}. ${why}`),
        );
      }
      try {
        if (pod?.address) return await this.#dial(id);
      } catch (error) {
        silence = `The gateway cannot connect to it: ${messageOf(error)}`;
      }
      // Nothing says when roomd listens, so once there is an address it is dialled until it does.
      await this.#pods.change(
        this.#place(id).name,
        pod?.address ? Math.min(1000, 25 + elapsed / 100) : 1000,
        signal,
      );
    }
  }

  async #lastEvent(id: string, type: 'Warning' | 'any'): Promise<string | undefined> {
    const { namespace, name } = this.#place(id);
    const fieldSelector = `involvedObject.name=${name}${type === 'any' ? '' : `,type=${type}`}`;
    const events = await this.parts.api
      .ask((core, options) => core.listNamespacedEvent({ namespace, fieldSelector }, options))
      .catch(() => undefined);
    return events?.items.at(-1)?.message;
  }
}
