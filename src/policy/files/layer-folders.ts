import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join, relative, resolve, sep } from 'node:path';
import { WarroomError } from '../../errors.ts';
import { BASE, type Layer } from '../layers.ts';
import { NAME, NAME_RULE } from '../names.ts';
import { layerOf } from '../policies.ts';
import type { Problem } from '../problems.ts';
import type { PolicyDocument } from './document.ts';
import { LayerFiles } from './includes.ts';
import { type PolicyReader, whyUnreadable } from './reader.ts';
import { RoleFolders } from './role-folders.ts';

const FIRST_FILES = ['policy.yaml', 'policy.yml', 'policy.json'];
const SETTINGS = /\.(ya?ml|json)$/;
const IN_A_LAYER = /^tenants\/[^/]+\/(rooms\/[^/]+\/)?/;
const OF_A_ROLE_OR_SKILL = /^(roles\/([^/]+\/role\.\w+|registry\.json)$|skills\/.*\/)/;

function attempt<T>(place: string, work: () => T): T {
  try {
    return work();
  } catch (cause) {
    throw new WarroomError('invalid_policy', `Cannot read the policy ${place}: ${whyUnreadable(cause)}.`, {
      cause,
    });
  }
}

/** Finds a policy's layers. What is misplaced is an error, since it would leave rights that it was meant to take away. */
export class LayerFolders {
  readonly #isFolder: boolean;
  readonly #root: string;

  constructor(
    private readonly path: string,
    private readonly reader: PolicyReader,
    private readonly problems: Problem[],
  ) {
    this.#isFolder = attempt(path, () => statSync(path, { throwIfNoEntry: false }))?.isDirectory() ?? false;
    this.#root = this.#isFolder ? path : dirname(path);
  }

  /** Each comes after the one that it lies on. */
  async read(): Promise<Layer[]> {
    const [{ path }, root] = [this, this.#root];
    if (!this.#isFolder) {
      if (FIRST_FILES.includes(basename(path)) && existsSync(join(root, 'tenants')))
        this.#complain(
          path,
          `The layers under tenants/ do not apply. For them, name the folder ${root} as the policy.`,
          'warning',
        );
      return [await this.#layer(BASE, undefined, path)];
    }
    const names = this.#list(root);
    const layers = [
      await this.#layer(
        BASE,
        undefined,
        join(root, FIRST_FILES.find((name) => names.includes(name)) ?? 'policy.yaml'),
      ),
    ];
    const add = async (name: string, below: string) =>
      layers.push(await this.#layer(name, below, this.#firstFileIn(join(root, name))));
    for (const tenant of this.#foldersIn(root, 'tenants')) {
      const own = layerOf({ tenant });
      await add(own, BASE);
      for (const name of this.#foldersIn(join(root, own), 'rooms')) await add(layerOf({ tenant, name }), own);
    }
    return layers;
  }

  async #layer(name: string, below: string | undefined, file: string | undefined): Promise<Layer> {
    const { reader, problems } = this;
    const files = new LayerFiles(reader, problems, (other) => this.#isAnothers(name, other));
    if (file)
      await files.add(
        file,
        attempt(file, () => reader.read(file)),
        name === BASE,
      );
    const folder = name === BASE ? this.#root : join(this.#root, name);
    const inFolder = (kind: 'roles' | 'skills') =>
      this.#isFolder && this.#list(folder).includes(`${kind}/`)
        ? attempt(folder, () => new RoleFolders(reader, problems)[kind](join(folder, kind)))
        : [];
    const roles = inFolder('roles');
    if (name !== BASE) this.#checkRoles(folder, roles);
    if (files.wantsBuiltInRoles && file && name !== BASE)
      this.#complain(file, 'Only the base can include warroom:roles. Here a role can extend one of them.');
    const documents = [...files.documents, ...roles, ...inFolder('skills')];
    return { name, below, documents, wantsBuiltInRoles: files.wantsBuiltInRoles || roles.length > 0 };
  }

  /** Whether a file is of a layer that is neither this one nor below it, or of a role or a skill. */
  #isAnothers(layer: string, file: string): boolean {
    const path = relative(this.#root, file).replaceAll(sep, '/');
    const [holder = ''] = IN_A_LAYER.exec(path) ?? [];
    return (
      !`${layer}/`.startsWith(holder) ||
      (this.#isFolder && OF_A_ROLE_OR_SKILL.test(path.slice(holder.length)))
    );
  }

  #checkRoles(folder: string, roles: PolicyDocument[]): void {
    this.#checkSpelling(folder, 'roles');
    if (!this.#list(folder).includes('roles/')) return;
    for (const found of this.reader.glob('{*,[!_]*/*}.{yaml,yml,json}', join(folder, 'roles'), folder)) {
      const path = join(folder, 'roles', found);
      const isInARole = found.includes('/') && roles.some(({ file }) => dirname(file) === dirname(path));
      if (!isInARole && found !== 'registry.json' && !this.reader.files.has(resolve(path)))
        this.#complain(path, 'A role is a folder with role.yaml in it. Move this, or include it.');
    }
  }

  #firstFileIn(folder: string): string | undefined {
    const names = this.#list(folder);
    const first = FIRST_FILES.find((name) => names.includes(name));
    const stray = names.find((name) => SETTINGS.test(name));
    if (!first && stray)
      this.#complain(
        join(folder, stray),
        'A layer begins with policy.yaml. Rename this, or include it from there.',
      );
    return first && join(folder, first);
  }

  #foldersIn(parent: string, kind: 'tenants' | 'rooms'): string[] {
    this.#checkSpelling(parent, kind);
    return this.#list(join(parent, kind)).flatMap((entry) => {
      const name = entry.replace(/\/$/, '');
      if (name !== entry && NAME.test(name)) return name;
      if (name !== entry) this.#complain(join(parent, kind, name), `A name here has ${NAME_RULE}.`);
      else if (SETTINGS.test(name))
        this.#complain(
          join(parent, kind, name),
          `A layer is a folder. Move this to ${name.replace(SETTINGS, '')}/policy.yaml.`,
        );
      return [];
    });
  }

  #checkSpelling(folder: string, wanted: string): void {
    for (const name of this.#list(folder))
      if (name !== `${wanted}/` && name.toLowerCase().replace(/s?\/$/, 's/') === `${wanted}/`)
        this.#complain(join(folder, name), `Only a folder named ${wanted}/ counts. Rename this.`);
  }

  #list(folder: string): string[] {
    return attempt(folder, () => this.reader.list(folder));
  }

  #complain(file: string, message: string, severity: Problem['severity'] = 'error'): void {
    this.problems.push({ severity, file, line: 1, column: 1, message });
  }
}
