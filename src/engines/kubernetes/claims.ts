import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import type { Sandbox } from '../../policy/policy.ts';
import { engineUnavailable, ignoring } from '../engine.ts';
import { INSTANCE, WORKSPACE_LABEL } from '../labels.ts';
import type { KubernetesApi } from './api.ts';
import { claimFor, nameOf, SPACE_LABEL, spaceClaimFor, spaceNameOf } from './manifests.ts';
import { Mirror } from './mirror.ts';
import type { KubernetesSettings } from './settings.ts';

/** How long to wait for a change to appear in the watch. */
const SHOWN_MS = 15_000;

type ClaimMirror = Mirror<
  V1PersistentVolumeClaim,
  { name: string; workspace: string; uid: string; deleting: boolean }
>;

/** Creates, lists and removes the PersistentVolumeClaims of one instance's workspaces and spaces. */
export class Claims {
  readonly #workspaces: ClaimMirror;
  readonly #spaces: ClaimMirror;

  constructor(
    private readonly api: KubernetesApi,
    private readonly instance: string,
    private readonly settings: KubernetesSettings,
  ) {
    this.#workspaces = this.#mirror(INSTANCE);
    this.#spaces = this.#mirror(SPACE_LABEL);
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

  workspaces(): string[] {
    return this.#workspaces.all().flatMap(({ workspace, deleting }) => (deleting ? [] : workspace));
  }

  spaces(): string[] {
    const prefix = spaceNameOf(this.instance, '');
    return this.#spaces.all().flatMap(({ name, deleting }) => (deleting ? [] : name.slice(prefix.length)));
  }

  /** Asks the API server after a cache miss, because the watch may not yet show what another replica just created. */
  async hasWorkspace(workspace: string): Promise<boolean> {
    const place = { namespace: this.settings.namespace, name: nameOf(this.instance, workspace) };
    if (this.#workspaces.get(place.name)) return true;
    const found = await this.api
      .ask((core, options) => core.readNamespacedPersistentVolumeClaim(place, options))
      .catch(ignoring(404));
    return found !== undefined;
  }

  /** Creates the workspace's volume claim if it does not exist, and returns its uid. */
  async ensureWorkspace(workspace: string, disk: number): Promise<string> {
    const name = nameOf(this.instance, workspace);
    // Check first: once a quota is reached, creating an existing volume claim fails with a quota error, not with 409.
    if (!this.#workspaces.get(name))
      await this.#create(claimFor(this.instance, workspace, disk, this.settings));
    await this.#workspaces.until(name, Boolean, SHOWN_MS);
    const uid = this.#workspaces.get(name)?.uid;
    if (!uid) throw engineUnavailable(new Error('a new volume claim did not appear in the watch'));
    return uid;
  }

  async ensureSpaces({ disk, spaces = [] }: Sandbox): Promise<void> {
    for (const { id } of spaces)
      if (!this.#spaces.get(spaceNameOf(this.instance, id)))
        await this.#create(spaceClaimFor(this.instance, id, disk, this.settings));
  }

  removeWorkspace(id: string): Promise<void> {
    return this.#remove(this.#workspaces, nameOf(this.instance, id));
  }

  removeSpace(id: string): Promise<void> {
    return this.#remove(this.#spaces, spaceNameOf(this.instance, id));
  }

  async #remove(mirror: ClaimMirror, name: string): Promise<void> {
    const { namespace } = this.settings;
    await this.api
      .ask((core, options) => core.deleteNamespacedPersistentVolumeClaim({ namespace, name }, options))
      .catch(ignoring(404));
    await mirror.until(name, (claim) => claim?.deleting ?? true, SHOWN_MS);
  }

  async #create(body: V1PersistentVolumeClaim): Promise<void> {
    const { namespace } = this.settings;
    await this.api
      .ask((core, options) => core.createNamespacedPersistentVolumeClaim({ namespace, body }, options))
      .catch(ignoring(409));
  }

  #mirror(label: string): ClaimMirror {
    const {
      api,
      settings: { namespace },
    } = this;
    return new Mirror(api, {
      path: `/api/v1/namespaces/${namespace}/persistentvolumeclaims`,
      labelSelector: `${label}=${this.instance}`,
      list: (page) =>
        api.ask((core, options) => core.listNamespacedPersistentVolumeClaim({ namespace, ...page }, options)),
      viewOf: ({ metadata }: V1PersistentVolumeClaim) => ({
        name: metadata?.name ?? '',
        workspace: metadata?.labels?.[WORKSPACE_LABEL] ?? '',
        uid: metadata?.uid ?? '',
        deleting: Boolean(metadata?.deletionTimestamp),
      }),
    });
  }
}
