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

/** The wait for a Pod's removal is limited, because a Pod on a lost node remains until someone force-deletes it. */
const REMOVAL_MS = 15_000;

export interface KubernetesParts {
  api: KubernetesApi;
  instance: string;
  settings: KubernetesSettings;
  /** Derives a container's pre-shared TLS key. Every replica must derive the same key. */
  keyFor: (id: string) => Buffer;
  warn: (message: string) => void;
}

/**
 * Runs rooms as Pods, with a PersistentVolumeClaim for each workspace and space. The gateway connects to roomd directly
 * over TLS, so tool calls do not pass through the API server.
 */
export class KubernetesEngine implements Engine {
  readonly carriesStreams = false;
  readonly #pods: Mirror<V1Pod, PodView>;
  readonly #claims: Claims;
  /** The Pods that are starting, by container id. The watch may not show them yet. */
  readonly #starting = new Map<string, Holder>();
  /** The last state of recently deleted Pods, by container id, so that their exit reasons can still be reported. */
  readonly #gone = new LRUCache<string, PodView>({ max: 1000 });
  readonly #network: NetworkCheck | undefined;
  readonly #namespace: string;

  private constructor(private readonly parts: KubernetesParts) {
    const { api, instance, settings } = parts;
    const { namespace } = settings;
    this.#namespace = namespace;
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

  /** Creates an engine, and resolves once it has listed the existing Pods and volume claims. */
  static async open(parts: KubernetesParts): Promise<KubernetesEngine> {
    const engine = new KubernetesEngine(parts);
    await Promise.all([engine.#pods.open(), engine.#claims.open()]);
    return engine;
  }

  close(): void {
    this.#pods.close();
    this.#claims.close();
  }

  /** Reads a Pod that does not exist, which checks the API server, its database and the gateway's permissions. */
  async ping(ms: number): Promise<void> {
    await this.parts.api
      .ask((core, options) => core.readNamespacedPod(this.#place('ping'), options), ms)
      .catch(ignoring(404));
  }

  /** Returns the image's name as its id. Nodes pull images themselves, so a tag that moves is not detected. */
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
    // A Pod with an IP address counts as running, because roomd answers about a second before the kubelet reports it.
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

  /**
   * Checks for mounts itself, because Kubernetes would accept the deletion of a volume claim that is in use, and then
   * block new Pods from mounting it until the last Pod had released it.
   */
  async removeSpace(id: string): Promise<void> {
    if (this.#workspacesWith(id).length > 0) throw new SpaceInUse();
    await this.#claims.removeSpace(id);
  }

  async tidy(): Promise<void> {}

  /** Lists the volumes and SELinux level of every Pod that is running or starting. */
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
    if (!address) throw new Error('the Pod has no IP address');
    return dial(address, ROOMD_PORT, this.parts.keyFor(id));
  }

  /**
   * Creates the volume claims, the Pod and its Secret. The Secret is created last, because it names the Pod as its
   * owner. That is early enough, because the kubelet needs it only after the init container has run.
   */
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

  /**
   * Chooses a new Pod's SELinux level, and records the Pod as starting. This is synchronous, so that two Pods of a room
   * that start at the same time get the same level.
   */
  #takeLevel({ id, workspace }: ContainerFacts, sandbox: Sandbox): string {
    const { instance, warn } = this.parts;
    const spaces = (sandbox.spaces ?? []).map((space) => spaceNameOf(instance, space.id));
    const holders = this.#holders();
    const hasSpaces =
      this.#claims.hasSpaces() || [{ spaces }, ...holders].some((each) => each.spaces.length > 0);
    const next = { workspace, spaces, level: levelFor(workspace, holders, { instance, hasSpaces }) };
    for (const space of contestedSpaces(next, holders))
      warn(
        `Pods with different SELinux levels mount ${space}. If SELinux labels that volume, only one of them can use it. ` +
          'This resolves itself once the rooms that still have their own level have stopped.',
      );
    this.#starting.set(id, next);
    return next.level;
  }

  /** Waits until the Pod's roomd accepts a connection. Throws a refusal if the Pod fails or does not start in time. */
  async #awaitRoomd(
    { id, sandbox, workspace }: ContainerFacts,
    { signal, onProgress }: StartControl,
  ): Promise<TLSSocket> {
    const { settings } = this.parts;
    // If a volume cannot be provisioned, the reason appears only in the events of its volume claim.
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
      if (standing.progress !== told) {
        told = standing.progress;
        onProgress(told);
      }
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
      // No event reports that roomd is listening, so once the Pod has an address, retry until it accepts.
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
