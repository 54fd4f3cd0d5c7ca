import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import type { Sandbox } from '../../policy/policy.ts';
import { engineUnavailable, ignoreStatus } from '../engine.ts';
import { INSTANCE_LABEL, WORKSPACE_LABEL } from '../labels.ts';
import type { KubernetesApi } from './kubernetes-api.ts';
import {
  buildWorkspaceVolumeClaim,
  buildObjectName,
  SPACE_LABEL,
  buildSpaceVolumeClaim,
  buildSpaceClaimName,
} from './manifests.ts';
import { Informer } from './informer.ts';
import type { KubernetesSettings } from './settings.ts';

/** How long to wait for a change to appear in the watch. */
const WATCH_LAG_TIMEOUT_MS = 15_000;

type VolumeClaimInformer = Informer<
  V1PersistentVolumeClaim,
  { name: string; workspace: string; uid: string; deleting: boolean }
>;

/** Creates, lists and removes the PersistentVolumeClaims of one instance's workspaces and spaces. */
export class VolumeClaimManager {
  readonly #workspaces: VolumeClaimInformer;
  readonly #spaces: VolumeClaimInformer;

  constructor(
    private readonly api: KubernetesApi,
    private readonly instance: string,
    private readonly settings: KubernetesSettings,
  ) {
    this.#workspaces = this.#createInformer(INSTANCE_LABEL);
    this.#spaces = this.#createInformer(SPACE_LABEL);
  }

  async open(): Promise<void> {
    await Promise.all([this.#workspaces.open(), this.#spaces.open()]);
  }

  close(): void {
    this.#workspaces.close();
    this.#spaces.close();
  }

  hasSpaces(): boolean {
    return this.#spaces.all().length > 0;
  }

  listWorkspaces(): string[] {
    return this.#workspaces.all().flatMap(({ workspace, deleting }) => (deleting ? [] : workspace));
  }

  listSpaces(): string[] {
    const prefix = buildSpaceClaimName(this.instance, '');
    return this.#spaces.all().flatMap(({ name, deleting }) => (deleting ? [] : name.slice(prefix.length)));
  }

  /** Asks the API server after a cache miss, because the watch may not yet show what another replica just created. */
  async hasWorkspace(workspace: string): Promise<boolean> {
    const claimRef = { namespace: this.settings.namespace, name: buildObjectName(this.instance, workspace) };
    if (this.#workspaces.get(claimRef.name)) return true;
    const volumeClaim = await this.api
      .request((core, options) => core.readNamespacedPersistentVolumeClaim(claimRef, options))
      .catch(ignoreStatus(404));
    return volumeClaim !== undefined;
  }

  /** Creates the workspace's volume claim if it does not exist, and returns its uid. */
  async ensureWorkspace(workspace: string, disk: number): Promise<string> {
    const name = buildObjectName(this.instance, workspace);
    // Check first: once a quota is reached, creating an existing volume claim fails with a quota error, not with 409.
    if (!this.#workspaces.get(name))
      await this.#create(buildWorkspaceVolumeClaim(this.instance, workspace, disk, this.settings));
    await this.#workspaces.waitUntil(name, Boolean, WATCH_LAG_TIMEOUT_MS);
    const uid = this.#workspaces.get(name)?.uid;
    if (!uid) throw engineUnavailable(new Error('a new volume claim did not appear in the watch'));
    return uid;
  }

  async ensureSpaces({ disk, spaces: sandboxSpaces = [] }: Sandbox): Promise<void> {
    for (const { id } of sandboxSpaces)
      if (!this.#spaces.get(buildSpaceClaimName(this.instance, id)))
        await this.#create(buildSpaceVolumeClaim(this.instance, id, disk, this.settings));
  }

  removeWorkspace(id: string): Promise<void> {
    return this.#remove(this.#workspaces, buildObjectName(this.instance, id));
  }

  removeSpace(id: string): Promise<void> {
    return this.#remove(this.#spaces, buildSpaceClaimName(this.instance, id));
  }

  async #remove(informer: VolumeClaimInformer, name: string): Promise<void> {
    const { namespace } = this.settings;
    await this.api
      .request((core, options) => core.deleteNamespacedPersistentVolumeClaim({ namespace, name }, options))
      .catch(ignoreStatus(404));
    await informer.waitUntil(name, (volumeClaim) => volumeClaim?.deleting ?? true, WATCH_LAG_TIMEOUT_MS);
  }

  async #create(body: V1PersistentVolumeClaim): Promise<void> {
    const { namespace } = this.settings;
    await this.api
      .request((core, options) => core.createNamespacedPersistentVolumeClaim({ namespace, body }, options))
      .catch(ignoreStatus(409));
  }

  #createInformer(label: string): VolumeClaimInformer {
    const {
      api,
      settings: { namespace },
    } = this;
    return new Informer(api, {
      path: `/api/v1/namespaces/${namespace}/persistentvolumeclaims`,
      labelSelector: `${label}=${this.instance}`,
      list: (page) =>
        api.request((core, options) =>
          core.listNamespacedPersistentVolumeClaim({ namespace, ...page }, options),
        ),
      toView: ({ metadata }: V1PersistentVolumeClaim) => ({
        name: metadata?.name ?? '',
        workspace: metadata?.labels?.[WORKSPACE_LABEL] ?? '',
        uid: metadata?.uid ?? '',
        deleting: Boolean(metadata?.deletionTimestamp),
      }),
    });
  }
}
