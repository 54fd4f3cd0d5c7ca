import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join, relative, resolve, sep } from 'node:path';
import { WarroomError } from '../../errors.ts';
import { BASE_LAYER, type Layer, getParentLayer } from '../layers/layer.ts';
import { NAME_PATTERN, NAME_RULE } from '../name-pattern.ts';
import type { Problem } from '../problems.ts';
import type { PolicyDocument } from './policy-document.ts';
import { IncludeLoader } from './include-loader.ts';
import { type PolicyReader, describeReadError } from './policy-reader.ts';
import { RoleDirectoryReader } from './role-directory-reader.ts';

const MAIN_FILE_NAMES = ['policy.yaml', 'policy.yml', 'policy.json'];
const POLICY_EXTENSION = /\.(ya?ml|json)$/;
const LAYER_PREFIX = /^tenants\/[^/]+\/(rooms\/[^/]+\/)?/;
const ROLE_OR_SKILL_PATH = /^(roles\/([^/]+\/role\.\w+|registry\.json)$|skills\/.*\/)/;

function withPolicyError<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw new WarroomError('invalid_policy', `Cannot read the policy ${path}: ${describeReadError(cause)}.`, {
      cause,
    });
  }
}

function createFileProblem(file: string, message: string, severity: Problem['severity'] = 'error'): Problem {
  return { severity, file, line: 1, column: 1, message };
}

/** The names of a layer's child layers, each with any problems with its name or location on disk. */
export type ChildLayerIndex = ReadonlyMap<string, Problem[]>;

/**
 * Finds and reads the files of one layer. A misplaced file is an error, because ignoring it could leave in force
 * permissions that it was meant to remove.
 */
export class LayerDirectory {
  /** False if the policy was given as a single file, in which case it has no other layers. */
  readonly #isDirectory: boolean;
  /** The root directory of the whole policy. */
  readonly root: string;
  readonly #directory: string;

  constructor(
    private readonly path: string,
    private readonly name: string,
    private readonly reader: PolicyReader,
    private readonly problems: Problem[],
  ) {
    this.#isDirectory =
      name !== BASE_LAYER ||
      (withPolicyError(path, () => statSync(path, { throwIfNoEntry: false }))?.isDirectory() ?? false);
    this.root = this.#isDirectory ? path : dirname(path);
    this.#directory = name === BASE_LAYER ? this.root : join(this.root, name);
  }

  /** Reads the layer. Throws if its directory or main file is unreadable, and adds other errors to `problems`. */
  async read(): Promise<Layer> {
    const { name, reader, problems } = this;
    const directory = this.#directory;
    const file = this.#findMainFile();
    const includeLoader = new IncludeLoader(reader, problems, (candidate) =>
      this.#isOwnedElsewhere(candidate),
    );
    if (file)
      await includeLoader.add(
        file,
        withPolicyError(file, () => reader.read(file)),
        name === BASE_LAYER,
      );
    const directoryReader = new RoleDirectoryReader(reader, problems);
    const readSubdirectory = (kind: 'roles' | 'skills', read: (path: string) => PolicyDocument[]) =>
      this.#isDirectory && this.#list(directory).includes(`${kind}/`)
        ? withPolicyError(directory, () => read(join(directory, kind)))
        : [];
    const roles = readSubdirectory('roles', (path) => directoryReader.readRoles(path));
    if (name !== BASE_LAYER) this.#reportMisplacedRoles(directory, roles);
    if (includeLoader.includesBuiltInRoles && file && name !== BASE_LAYER)
      this.#report(file, 'Only the base can include warroom:roles. Here a role can extend one of them.');
    const skills = readSubdirectory('skills', (path) => directoryReader.readSkills(path));
    const documents = [...includeLoader.documents, ...roles, ...skills];
    const kind = this.#getChildLayerKind();
    if (kind) this.#reportMisspelledDirectories(directory, kind);
    return { name, documents, includesBuiltInRoles: includeLoader.includesBuiltInRoles || roles.length > 0 };
  }

  /**
   * Lists the tenant layers of the base, or the room layers of a tenant. It takes a separate reader, so that adding a
   * child layer does not count as a change to this layer.
   */
  listChildLayers(reader: PolicyReader): ChildLayerIndex {
    const index = new Map<string, Problem[]>();
    const kind = this.#getChildLayerKind();
    if (!kind || !this.#list(this.#directory).some((entry) => entry === kind || entry === `${kind}/`))
      return index;
    const parent = join(this.#directory, kind);
    const add = (name: string, ...problems: Problem[]) => {
      const layer = this.name === BASE_LAYER ? `${kind}/${name}` : `${this.name}/${kind}/${name}`;
      index.set(layer, [...(index.get(layer) ?? []), ...problems]);
    };
    for (const entry of withPolicyError(parent, () => reader.list(parent))) {
      const name = entry.replace(/\/$/, '');
      const stem = name.replace(POLICY_EXTENSION, '');
      if (name !== entry && NAME_PATTERN.test(name)) add(name);
      else if (name !== entry)
        add(name, createFileProblem(join(parent, name), `A name here has ${NAME_RULE}.`));
      else if (stem !== name)
        add(
          stem,
          createFileProblem(
            join(parent, name),
            `A layer must be a directory. Move this to ${stem}/policy.yaml.`,
          ),
        );
      // A broken symlink may have pointed to a layer, so list it as one.
      else if (NAME_PATTERN.test(name) && !existsSync(join(parent, name))) add(name);
    }
    return index;
  }

  #getChildLayerKind(): 'tenants' | 'rooms' | undefined {
    if (!this.#isDirectory) return undefined;
    return this.name === BASE_LAYER
      ? 'tenants'
      : getParentLayer(this.name) === BASE_LAYER
        ? 'rooms'
        : undefined;
  }

  /** Returns whether a path belongs to a role, a skill, or a layer other than this one and its ancestors. */
  #isOwnedElsewhere(file: string): boolean {
    const path = relative(this.root, file).replaceAll(sep, '/') + (file.endsWith(sep) ? '/' : '');
    const [layerPrefix = ''] = LAYER_PREFIX.exec(path) ?? [];
    return (
      !`${this.name}/`.startsWith(layerPrefix) ||
      (this.#isDirectory && ROLE_OR_SKILL_PATH.test(path.slice(layerPrefix.length)))
    );
  }

  #reportMisplacedRoles(directory: string, roles: PolicyDocument[]): void {
    this.#reportMisspelledDirectories(directory, 'roles');
    if (!this.#list(directory).includes('roles/')) return;
    for (const relativePath of this.reader.glob(
      '{*,[!_]*/*}.{yaml,yml,json}',
      join(directory, 'roles'),
      directory,
    )) {
      const path = join(directory, 'roles', relativePath);
      const isInRoleDirectory =
        relativePath.includes('/') && roles.some(({ file }) => dirname(file) === dirname(path));
      if (!isInRoleDirectory && relativePath !== 'registry.json' && !this.reader.files.has(resolve(path)))
        this.#report(path, 'A role must be a directory with role.yaml in it. Move this, or include it.');
    }
  }

  #findMainFile(): string | undefined {
    const { path, root } = this;
    if (!this.#isDirectory) {
      if (MAIN_FILE_NAMES.includes(basename(path)) && existsSync(join(root, 'tenants')))
        this.#report(
          path,
          `The layers under tenants/ do not apply. To apply them, pass the directory ${root} as the policy.`,
          'warning',
        );
      return path;
    }
    const names = this.#list(this.#directory);
    // If a bind-mounted file is missing, Docker creates a directory in its place. Select that directory too, so that
    // reading it fails with a clear message.
    const mainFileName =
      MAIN_FILE_NAMES.find((name) => names.includes(name)) ??
      MAIN_FILE_NAMES.find((name) => this.name === BASE_LAYER || names.includes(`${name}/`));
    const strayFile = names.find((name) => POLICY_EXTENSION.test(name));
    if (!mainFileName && strayFile)
      this.#report(
        join(this.#directory, strayFile),
        'A layer’s main file must be policy.yaml. Rename this, or include it from there.',
      );
    return mainFileName && join(this.#directory, mainFileName);
  }

  /** Reports directories whose name differs from `expectedName` only by case or by a missing final "s". */
  #reportMisspelledDirectories(directory: string, expectedName: string): void {
    for (const name of this.#list(directory))
      if (name !== `${expectedName}/` && name.toLowerCase().replace(/s?\/$/, 's/') === `${expectedName}/`)
        this.#report(join(directory, name), `Only a directory named ${expectedName}/ is read. Rename this.`);
  }

  #list(directory: string): string[] {
    return withPolicyError(directory, () => this.reader.list(directory));
  }

  #report(file: string, message: string, severity?: Problem['severity']): void {
    this.problems.push(createFileProblem(file, message, severity));
  }
}
