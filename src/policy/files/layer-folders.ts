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

/** The names of a layer's child layers, each with any problems with its name or location on disk. */
export type LayerIndex = ReadonlyMap<string, Problem[]>;

/**
 * Finds and reads the files of one layer. A misplaced file is an error, because ignoring it could leave in force
 * permissions that it was meant to remove.
 */
export class LayerFolder {
  /** False if the policy was given as a single file, in which case it has no other layers. */
  readonly #isFolder: boolean;
  /** The root directory of the whole policy. */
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

  /** Reads the layer. Throws if its directory or main file is unreadable, and adds other errors to `problems`. */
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
    const directoryReader = new RoleFolders(reader, problems);
    const inFolder = (kind: 'roles' | 'skills', read: (path: string) => PolicyDocument[]) =>
      this.#isFolder && this.#list(folder).includes(`${kind}/`)
        ? attempt(folder, () => read(join(folder, kind)))
        : [];
    const roles = inFolder('roles', (path) => directoryReader.roles(path));
    if (name !== BASE) this.#checkRoles(folder, roles);
    if (files.wantsBuiltInRoles && file && name !== BASE)
      this.#complain(file, 'Only the base can include warroom:roles. Here a role can extend one of them.');
    const skills = inFolder('skills', (path) => directoryReader.skills(path));
    const documents = [...files.documents, ...roles, ...skills];
    const kind = this.#kindAbove();
    if (kind) this.#checkSpelling(folder, kind);
    return { name, documents, wantsBuiltInRoles: files.wantsBuiltInRoles || roles.length > 0 };
  }

  /**
   * Lists the tenant layers of the base, or the room layers of a tenant. It takes a separate reader, so that adding a
   * child layer does not count as a change to this layer.
   */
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
        add(
          stem,
          problemIn(join(parent, name), `A layer must be a directory. Move this to ${stem}/policy.yaml.`),
        );
      // A broken symlink may have pointed to a layer, so list it as one.
      else if (NAME.test(name) && !existsSync(join(parent, name))) add(name);
    }
    return index;
  }

  #kindAbove(): 'tenants' | 'rooms' | undefined {
    if (!this.#isFolder) return undefined;
    return this.name === BASE ? 'tenants' : layerBelow(this.name) === BASE ? 'rooms' : undefined;
  }

  /** Returns whether a path belongs to a role, a skill, or a layer other than this one and its ancestors. */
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
        this.#complain(path, 'A role must be a directory with role.yaml in it. Move this, or include it.');
    }
  }

  #firstFile(): string | undefined {
    const { path, root } = this;
    if (!this.#isFolder) {
      if (FIRST_FILES.includes(basename(path)) && existsSync(join(root, 'tenants')))
        this.#complain(
          path,
          `The layers under tenants/ do not apply. To apply them, pass the directory ${root} as the policy.`,
          'warning',
        );
      return path;
    }
    const names = this.#list(this.#folder);
    // If a bind-mounted file is missing, Docker creates a directory in its place. Select that directory too, so that
    // reading it fails with a clear message.
    const first =
      FIRST_FILES.find((name) => names.includes(name)) ??
      FIRST_FILES.find((name) => this.name === BASE || names.includes(`${name}/`));
    const stray = names.find((name) => SETTINGS.test(name));
    if (!first && stray)
      this.#complain(
        join(this.#folder, stray),
        'A layer’s main file must be policy.yaml. Rename this, or include it from there.',
      );
    return first && join(this.#folder, first);
  }

  /** Reports directories whose name differs from `expectedName` only by case or by a missing final "s". */
  #checkSpelling(folder: string, wanted: string): void {
    for (const name of this.#list(folder))
      if (name !== `${wanted}/` && name.toLowerCase().replace(/s?\/$/, 's/') === `${wanted}/`)
        this.#complain(join(folder, name), `Only a directory named ${wanted}/ is read. Rename this.`);
  }

  #list(folder: string): string[] {
    return attempt(folder, () => this.reader.list(folder));
  }

  #complain(file: string, message: string, severity?: Problem['severity']): void {
    this.problems.push(problemIn(file, message, severity));
  }
}
