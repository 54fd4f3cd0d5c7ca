import type { TLSSocket } from 'node:tls';
import type { V1Pod } from '@kubernetes/client-node';
import { LRUCache } from 'lru-cache';
import { getErrorMessage, Refusal } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { formatDuration } from '../../util/quantities.ts';
import { ROOMD_PORT } from '../../wire/requests.ts';
import {
  type RoomdStream,
  type ContainerMetadata,
  type Engine,
  type ExitReason,
  ignoreStatus,
  type ListedContainer,
  type ListedSpace,
  SpaceInUseError,
  type StartOptions,
} from '../engine.ts';
import { INSTANCE_LABEL } from '../labels.ts';
import type { KubernetesApi } from './kubernetes-api.ts';
import { VolumeClaimManager } from './volume-claim-manager.ts';
import { dialRoomd } from './dial-roomd.ts';
import { buildObjectName, buildPod, buildKeySecret, buildSpaceClaimName } from './manifests.ts';
import { Informer } from './informer.ts';
import { NetworkIsolationCheck } from './network-isolation-check.ts';
import { translateCreationError, getPodStartStatus, podStartRefusal } from './pod-start.ts';
import { type PodView, toPodView } from './pod-view.ts';
import { findContestedSpaces, type PodMounts, chooseSelinuxLevel } from './selinux.ts';
import type { KubernetesSettings } from './settings.ts';

/** The wait for a Pod's removal is limited, because a Pod on a lost node remains until someone force-deletes it. */
const REMOVAL_TIMEOUT_MS = 15_000;

export interface KubernetesEngineDeps {
  api: KubernetesApi;
  instance: string;
  settings: KubernetesSettings;
  /** Derives a container's pre-shared TLS key. Every replica must derive the same key. */
  deriveKey: (id: string) => Buffer;
  warn: (message: string) => void;
}

/**
 * Runs rooms as Pods, with a PersistentVolumeClaim for each workspace and space. The gateway connects to roomd directly
 * over TLS, so tool calls do not pass through the API server.
 */
export class KubernetesEngine implements Engine {
  readonly proxiesStreams = false;
  readonly #pods: Informer<V1Pod, PodView>;
  readonly #volumeClaims: VolumeClaimManager;
  /** The Pods that are starting, by container id. The watch may not show them yet. */
  readonly #startingPods = new Map<string, PodMounts>();
  /** The last state of recently deleted Pods, by container id, so that their exit reasons can still be reported. */
  readonly #deletedPods = new LRUCache<string, PodView>({ max: 1000 });
  readonly #networkCheck: NetworkIsolationCheck | undefined;
  readonly #namespace: string;

  private constructor(private readonly deps: KubernetesEngineDeps) {
    const { api, instance, settings } = deps;
    const { namespace } = settings;
    this.#namespace = namespace;
    const labelSelector = `${INSTANCE_LABEL}=${instance}`;
    this.#networkCheck = settings.allowOpenNetwork
      ? undefined
      : new NetworkIsolationCheck(settings.gatewayPorts, deps.warn);
    this.#pods = new Informer(api, {
      path: `/api/v1/namespaces/${namespace}/pods`,
      labelSelector,
      list: (page) => api.request((core, options) => core.listNamespacedPod({ namespace, ...page }, options)),
      toView: toPodView,
      onDeleted: (pod) =>
        this.#deletedPods.set(pod.metadata.id, {
          ...pod,
          exitReason: pod.exitReason ?? { cause: 'removed' },
        }),
    });
    this.#volumeClaims = new VolumeClaimManager(api, instance, settings);
  }

  /** Creates an engine, and resolves once it has listed the existing Pods and volume claims. */
  static async open(deps: KubernetesEngineDeps): Promise<KubernetesEngine> {
    const engine = new KubernetesEngine(deps);
    await Promise.all([engine.#pods.open(), engine.#volumeClaims.open()]);
    return engine;
  }

  close(): void {
    this.#pods.close();
    this.#volumeClaims.close();
  }

  /** Reads a Pod that does not exist, which checks the API server, its database and the gateway's permissions. */
  async ping(timeoutMs: number): Promise<void> {
    await this.deps.api
      .request((core, options) => core.readNamespacedPod(this.#objectRef('ping'), options), timeoutMs)
      .catch(ignoreStatus(404));
  }

  /** Returns the image's name as its id. Nodes pull images themselves, so a tag that moves is not detected. */
  prepareImage(sandbox: Sandbox): Promise<string> {
    const image = sandbox.image ?? this.deps.settings.baseImage;
    if (image) return Promise.resolve(image);
    const message = `The sandbox "${sandbox.name}" names no image, and the gateway has no --base-image.`;
    return Promise.reject(new Refusal('image_unavailable', message));
  }

  invalidateImageCache(): void {}

  async start(metadata: ContainerMetadata, sandbox: Sandbox, options: StartOptions): Promise<RoomdStream> {
    this.#networkCheck?.assertNoRecentFailure();
    const stream = await this.#createPod(metadata, sandbox)
      .then(
        () => this.#waitForRoomd(metadata, options),
        (error: unknown) => Promise.reject(translateCreationError(sandbox.name, error)),
      )
      .finally(() => this.#startingPods.delete(metadata.id));
    if (!this.#networkCheck) return this.#toRoomdStream(metadata.id, stream);
    options.onProgress('Checking that the room is off the network');
    await this.#networkCheck.assertIsolated(stream, this.#findPod(metadata.id)?.node ?? '');
    return this.attach(metadata.id);
  }

  async attach(id: string): Promise<RoomdStream> {
    return this.#toRoomdStream(id, await this.#dial(id));
  }

  getExitReason(id: string): Promise<ExitReason | undefined> {
    const pod = this.#findPod(id);
    return Promise.resolve(pod ? pod.exitReason : { cause: 'removed' });
  }

  listContainers(workspace?: string): Promise<ListedContainer[]> {
    // A Pod with an IP address counts as running, because roomd answers about a second before the kubelet reports it.
    const toListedContainer = ({ metadata, exitReason, address }: PodView): ListedContainer => ({
      ...metadata,
      state: exitReason ? 'ended' : address ? 'running' : 'unstarted',
    });
    const shouldList = ({ deleting, metadata }: PodView) =>
      !deleting && metadata.workspace === (workspace ?? metadata.workspace);
    return new Promise((resolve) => resolve(this.#pods.all().filter(shouldList).map(toListedContainer)));
  }

  async removeContainer(id: string): Promise<void> {
    const podRef = this.#objectRef(id);
    await this.deps.api
      .request((core, options) => core.deleteNamespacedPod(podRef, options))
      .catch(ignoreStatus(404));
    await this.#pods.waitUntil(podRef.name, (pod) => !pod, REMOVAL_TIMEOUT_MS);
  }

  async createWorkspace(id: string, { name, disk }: Sandbox): Promise<void> {
    await this.#volumeClaims
      .ensureWorkspace(id, disk)
      .catch((error: unknown) => Promise.reject(translateCreationError(name, error)));
  }

  hasWorkspace(id: string): Promise<boolean> {
    return this.#volumeClaims.hasWorkspace(id);
  }

  listWorkspaces(): Promise<string[]> {
    return new Promise((resolve) => resolve(this.#volumeClaims.listWorkspaces()));
  }

  removeWorkspace(id: string): Promise<void> {
    return this.#volumeClaims.removeWorkspace(id);
  }

  listSpaces(): Promise<ListedSpace[]> {
    return new Promise((resolve) =>
      resolve(
        this.#volumeClaims
          .listSpaces()
          .map((id) => ({ id, mountingWorkspaces: this.#listWorkspacesMounting(id) })),
      ),
    );
  }

  /**
   * Checks for mounts itself, because Kubernetes would accept the deletion of a volume claim that is in use, and then
   * block new Pods from mounting it until the last Pod had released it.
   */
  async removeSpace(id: string): Promise<void> {
    if (this.#listWorkspacesMounting(id).length > 0) throw new SpaceInUseError();
    await this.#volumeClaims.removeSpace(id);
  }

  async prune(): Promise<void> {}

  /** Lists the volumes and SELinux level of every Pod that is running or starting. */
  #listPodMounts(): PodMounts[] {
    return this.#pods
      .all()
      .flatMap(({ exitReason, metadata, level, spaces }) =>
        exitReason ? [] : { workspace: metadata.workspace, level, spaces },
      )
      .concat([...this.#startingPods.values()]);
  }

  #listWorkspacesMounting(space: string): string[] {
    const name = buildSpaceClaimName(this.deps.instance, space);
    return this.#listPodMounts().flatMap(({ workspace, spaces }) => (spaces.includes(name) ? workspace : []));
  }

  #objectRef(id: string): { namespace: string; name: string } {
    return { namespace: this.#namespace, name: buildObjectName(this.deps.instance, id) };
  }

  #findPod(id: string): PodView | undefined {
    return this.#pods.get(this.#objectRef(id).name) ?? this.#deletedPods.get(id);
  }

  #toRoomdStream(id: string, stream: TLSSocket): RoomdStream {
    return { stream, stderrTail: () => this.#findPod(id)?.stderrTail ?? '' };
  }

  async #dial(id: string): Promise<TLSSocket> {
    const address = this.#findPod(id)?.address;
    if (!address) throw new Error('the Pod has no IP address');
    return dialRoomd(address, ROOMD_PORT, this.deps.deriveKey(id));
  }

  /**
   * Creates the volume claims, the Pod and its Secret. The Secret is created last, because it names the Pod as its
   * owner. That is early enough, because the kubelet needs it only after the init container has run.
   */
  async #createPod(metadata: ContainerMetadata, sandbox: Sandbox): Promise<void> {
    const { api, instance, settings, deriveKey } = this.deps;
    const namespace = this.#namespace;
    const claimUid = await this.#volumeClaims.ensureWorkspace(metadata.workspace, sandbox.disk);
    await this.#volumeClaims.ensureSpaces(sandbox);
    const terminatingPodIds = this.#pods
      .all()
      .flatMap((pod) =>
        pod.deleting && pod.metadata.workspace === metadata.workspace ? pod.metadata.id : [],
      );
    const level = this.#reserveSelinuxLevel(metadata, sandbox);
    const body = buildPod(
      { instance, volumeClaimUid: claimUid, terminatingPodIds, selinuxLevel: level },
      metadata,
      sandbox,
      settings,
    );
    const pod = await api.request((core, options) => core.createNamespacedPod({ namespace, body }, options));
    const secret = buildKeySecret(pod, deriveKey(metadata.id));
    await api.request((core, options) => core.createNamespacedSecret({ namespace, body: secret }, options));
  }

  /**
   * Chooses a new Pod's SELinux level, and records the Pod as starting. This is synchronous, so that two Pods of a room
   * that start at the same time get the same level.
   */
  #reserveSelinuxLevel({ id, workspace }: ContainerMetadata, sandbox: Sandbox): string {
    const { instance, warn } = this.deps;
    const spaces = (sandbox.spaces ?? []).map((space) => buildSpaceClaimName(instance, space.id));
    const podMounts = this.#listPodMounts();
    const hasSpaces =
      this.#volumeClaims.hasSpaces() || [{ spaces }, ...podMounts].some((each) => each.spaces.length > 0);
    const newPod = {
      workspace,
      spaces,
      level: chooseSelinuxLevel(workspace, podMounts, { instance, hasSpaces }),
    };
    for (const space of findContestedSpaces(newPod, podMounts))
      warn(
        `Pods with different SELinux levels mount ${space}. If SELinux labels that volume, only one of them can use it. ` +
          'This resolves itself once the rooms that still have their own level have stopped.',
      );
    this.#startingPods.set(id, newPod);
    return newPod.level;
  }

  /** Waits until the Pod's roomd accepts a connection. Throws a refusal if the Pod fails or does not start in time. */
  async #waitForRoomd(
    { id, sandbox, workspace }: ContainerMetadata,
    { signal, onProgress }: StartOptions,
  ): Promise<TLSSocket> {
    const { settings } = this.deps;
    // If a volume cannot be provisioned, the reason appears only in the events of its volume claim.
    const addVolumeEvent = async (failure: Refusal) => {
      const event = this.#findPod(id)?.node ? undefined : await this.#fetchLastEventMessage(workspace, 'any');
      return event ? new Refusal(failure.code, `${failure.message} Its volume: ${event}`) : failure;
    };
    const startedAt = performance.now();
    for (let lastProgress, lastDialFailure; ;) {
      signal.throwIfAborted();
      const [pod, elapsedMs] = [this.#findPod(id), performance.now() - startedAt];
      const status = getPodStartStatus(pod, sandbox, elapsedMs, settings);
      if ('failure' in status) throw await addVolumeEvent(status.failure);
      if (status.progress !== lastProgress) {
        lastProgress = status.progress;
        onProgress(lastProgress);
      }
      if (elapsedMs > settings.startTimeoutMs) {
        const reason =
          lastDialFailure ?? (await this.#fetchLastEventMessage(id, 'Warning')) ?? status.progress;
        throw await addVolumeEvent(
          podStartRefusal(
            sandbox,
            `it did not answer in ${formatDuration(settings.startTimeoutMs)}. ${reason}`,
          ),
        );
      }
      try {
        if (pod?.address) return await this.#dial(id);
      } catch (error) {
        lastDialFailure = `The gateway cannot connect to it: ${getErrorMessage(error)}`;
      }
      // No event reports that roomd is listening, so once the Pod has an address, retry until it accepts.
      await this.#pods.waitForChange(
        this.#objectRef(id).name,
        pod?.address ? Math.min(1000, 25 + elapsedMs / 100) : 1000,
        signal,
      );
    }
  }

  async #fetchLastEventMessage(id: string, type: 'Warning' | 'any'): Promise<string | undefined> {
    const { namespace, name } = this.#objectRef(id);
    const fieldSelector = `involvedObject.name=${name}${type === 'any' ? '' : `,type=${type}`}`;
    const events = await this.deps.api
      .request((core, options) => core.listNamespacedEvent({ namespace, fieldSelector }, options))
      .catch(() => undefined);
    return events?.items.at(-1)?.message;
  }
}
