import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import type { Sandbox } from '../../policy/policy.ts';
import { engineUnavailable, ignoring } from '../engine.ts';
import { INSTANCE, WORKSPACE_LABEL } from '../labels.ts';
import type { KubernetesApi } from './api.ts';
import { claimFor, nameOf, SPACE_LABEL, spaceClaimFor, spaceNameOf } from './manifests.ts';
import { Mirror } from './mirror.ts';
import type { KubernetesSettings } from './settings.ts';

/** How long the watch may take to show a change. */
const SHOWN_MS = 15_000;

type ClaimMirror = Mirror<
  V1PersistentVolumeClaim,
  { name: string; workspace: string; uid: string; deleting: boolean }
>;

/** The claims of workspaces, and those of spaces. */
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

  /** The watch may not have shown a claim that another replica has just made, so a miss is asked about. */
  async hasWorkspace(workspace: string): Promise<boolean> {
    const place = { namespace: this.settings.namespace, name: nameOf(this.instance, workspace) };
    if (this.#workspaces.get(place.name)) return true;
    const found = await this.api
      .ask((core, options) => core.readNamespacedPersistentVolumeClaim(place, options))
      .catch(ignoring(404));
    return found !== undefined;
  }

  /** Makes the claim where it is missing, and gives its uid. */
  async ensureWorkspace(workspace: string, disk: number): Promise<string> {
    const name = nameOf(this.instance, workspace);
    // At a quota, making one that exists fails too.
    if (!this.#workspaces.get(name))
      await this.#create(claimFor(this.instance, workspace, disk, this.settings));
    await this.#workspaces.until(name, Boolean, SHOWN_MS);
    const uid = this.#workspaces.get(name)?.uid;
    if (!uid) throw engineUnavailable(new Error('the watch has not shown a new claim'));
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
