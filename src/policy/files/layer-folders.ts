import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join, relative, resolve, sep } from 'node:path';
import { WarroomError } from '../../errors.ts';
import { BASE, type Layer, layerBelow } from '../layers.ts';
import { NAME, NAME_RULE } from '../names.ts';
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

function problemIn(file: string, message: string, severity: Problem['severity'] = 'error'): Problem {
  return { severity, file, line: 1, column: 1, message };
}

/** The layers that lie directly on another, each with what is wrong with its place. */
export type LayerIndex = ReadonlyMap<string, Problem[]>;

/** Finds and reads one layer's files. What is misplaced is an error, since it would leave rights that it was meant to take away. */
export class LayerFolder {
  readonly #isFolder: boolean;
  /** The folder of the whole policy. */
  readonly root: string;
  readonly #folder: string;

  constructor(
    private readonly path: string,
    private readonly name: string,
    private readonly reader: PolicyReader,
    private readonly problems: Problem[],
  ) {
    this.#isFolder =
      name !== BASE ||
      (attempt(path, () => statSync(path, { throwIfNoEntry: false }))?.isDirectory() ?? false);
    this.root = this.#isFolder ? path : dirname(path);
    this.#folder = name === BASE ? this.root : join(this.root, name);
  }

  async read(): Promise<Layer> {
    const { name, reader, problems } = this;
    const folder = this.#folder;
    const file = this.#firstFile();
    const files = new LayerFiles(reader, problems, (other) => this.#isAnothers(other));
    if (file)
      await files.add(
        file,
        attempt(file, () => reader.read(file)),
        name === BASE,
      );
    const inFolder = (kind: 'roles' | 'skills') =>
      this.#isFolder && this.#list(folder).includes(`${kind}/`)
        ? attempt(folder, () => new RoleFolders(reader, problems)[kind](join(folder, kind)))
        : [];
    const roles = inFolder('roles');
    if (name !== BASE) this.#checkRoles(folder, roles);
    if (files.wantsBuiltInRoles && file && name !== BASE)
      this.#complain(file, 'Only the base can include warroom:roles. Here a role can extend one of them.');
    const documents = [...files.documents, ...roles, ...inFolder('skills')];
    const kind = this.#kindAbove();
    if (kind) this.#checkSpelling(folder, kind);
    return { name, documents, wantsBuiltInRoles: files.wantsBuiltInRoles || roles.length > 0 };
  }

  /** Lists the base's tenants or a tenant's rooms. It has its own reader, since a new one does not change this layer. */
  listAbove(reader: PolicyReader): LayerIndex {
    const index = new Map<string, Problem[]>();
    const kind = this.#kindAbove();
    if (!kind || !this.#list(this.#folder).some((entry) => entry === kind || entry === `${kind}/`))
      return index;
    const parent = join(this.#folder, kind);
    const add = (name: string, ...problems: Problem[]) => {
      const layer = this.name === BASE ? `${kind}/${name}` : `${this.name}/${kind}/${name}`;
      index.set(layer, [...(index.get(layer) ?? []), ...problems]);
    };
    for (const entry of attempt(parent, () => reader.list(parent))) {
      const name = entry.replace(/\/$/, '');
      const stem = name.replace(SETTINGS, '');
      if (name !== entry && NAME.test(name)) add(name);
      else if (name !== entry) add(name, problemIn(join(parent, name), `A name here has ${NAME_RULE}.`));
      else if (stem !== name)
        add(stem, problemIn(join(parent, name), `A layer is a folder. Move this to ${stem}/policy.yaml.`));
      // A link that leads nowhere may have led to a layer.
      else if (NAME.test(name) && !existsSync(join(parent, name))) add(name);
    }
    return index;
  }

  #kindAbove(): 'tenants' | 'rooms' | undefined {
    if (!this.#isFolder) return undefined;
    return this.name === BASE ? 'tenants' : layerBelow(this.name) === BASE ? 'rooms' : undefined;
  }

  /** Whether a path is of a layer that is neither this one nor below it, or of a role or a skill. */
  #isAnothers(file: string): boolean {
    const path = relative(this.root, file).replaceAll(sep, '/') + (file.endsWith(sep) ? '/' : '');
    const [holder = ''] = IN_A_LAYER.exec(path) ?? [];
    return (
      !`${this.name}/`.startsWith(holder) ||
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

  #firstFile(): string | undefined {
    const { path, root } = this;
    if (!this.#isFolder) {
      if (FIRST_FILES.includes(basename(path)) && existsSync(join(root, 'tenants')))
        this.#complain(
          path,
          `The layers under tenants/ do not apply. For them, name the folder ${root} as the policy.`,
          'warning',
        );
      return path;
    }
    const names = this.#list(this.#folder);
    // Docker makes a folder in place of a mounted file that is missing. Reading that fails, and says why.
    const first =
      FIRST_FILES.find((name) => names.includes(name)) ??
      FIRST_FILES.find((name) => this.name === BASE || names.includes(`${name}/`));
    const stray = names.find((name) => SETTINGS.test(name));
    if (!first && stray)
      this.#complain(
        join(this.#folder, stray),
        'A layer begins with policy.yaml. Rename this, or include it from there.',
      );
    return first && join(this.#folder, first);
  }

  #checkSpelling(folder: string, wanted: string): void {
    for (const name of this.#list(folder))
      if (name !== `${wanted}/` && name.toLowerCase().replace(/s?\/$/, 's/') === `${wanted}/`)
        this.#complain(join(folder, name), `Only a folder named ${wanted}/ counts. Rename this.`);
  }

  #list(folder: string): string[] {
    return attempt(folder, () => this.reader.list(folder));
  }

  #complain(file: string, message: string, severity?: Problem['severity']): void {
    this.problems.push(problemIn(file, message, severity));
  }
}
