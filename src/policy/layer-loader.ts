import { join } from 'node:path';
import { asError } from '../errors.ts';
import { baseCompiler, type CompiledLayer, compileLayer } from './compile-layer.ts';
import type { Environment } from './environment.ts';
import { LayerFolder, type LayerIndex } from './files/layer-folders.ts';
import { PolicyReader } from './files/reader.ts';
import { BASE, type Layer, tenantOf } from './layers.ts';
import type { Policies } from './policies.ts';
import { isFatal, PolicyError, type Problem } from './problems.ts';
import { lazyDotEnv, References } from './references.ts';
import type { Candidate } from './rollout.ts';

/** The result of reading a layer's files. Exactly one of `layer` and `error` is set. */
export interface LayerSource {
  reader: PolicyReader;
  problems: Problem[];
  folder?: LayerFolder;
  layer?: Layer;
  error?: Error;
}

/** A layer's children, and the reader that detects when one is added or removed. */
export interface Listing {
  reader: PolicyReader;
  index: LayerIndex;
  error?: Error;
}

/** Reads and compiles a policy's layers one at a time. A failure is returned as that layer's `error`, not thrown. */
export class LayerLoader {
  readonly #tenantsRoleNames = new Map<string, ReadonlySet<string>>();

  /** Each layer gets its own reader, which has its own size limits and the access rules of `templateReader`. */
  constructor(
    private readonly path: string,
    private readonly environment: Environment,
    private readonly access = new PolicyReader(),
  ) {}

  async read(name: string): Promise<LayerSource> {
    const source: LayerSource = { reader: new PolicyReader(this.access.guard, name === BASE), problems: [] };
    try {
      source.folder = new LayerFolder(this.path, name, source.reader, source.problems);
      source.layer = await source.folder.read();
    } catch (error) {
      source.error = asError(error);
    }
    return source;
  }

  list({ folder }: LayerSource): Listing {
    const reader = new PolicyReader();
    try {
      return { reader, index: folder?.listAbove(reader) ?? new Map() };
    } catch (error) {
      return { reader, index: new Map(), error: asError(error) };
    }
  }

  /**
   * Compiles a layer that has been read. `listingProblems` are the problems with its name or location that the parent's
   * listing found. `parent` is `undefined` for the base layer, and when the parent layer is broken.
   */
  compile(source: LayerSource, misplaced: Problem[], below?: CompiledLayer): Candidate {
    const { reader, folder, layer, error } = source;
    if (!folder || !layer) return { error };
    const problems = [...misplaced, ...source.problems];
    const isEmpty = layer.documents.length === 0;
    if (problems.some(isFatal)) return { error: new PolicyError(problems) };
    if (!below && layer.name !== BASE) return { isEmpty };
    try {
      const compiler = below?.compiler.above(reader) ?? this.#baseCompiler(folder.root, reader);
      return { isEmpty, compiled: compileLayer(layer, problems, compiler, below) };
    } catch (thrown) {
      return { error: asError(thrown) };
    }
  }

  /** Updates `roleNamesByTenant` from the active policies. Every version of every layer shares that one map. */
  noteRoleNames({ layers }: Policies): void {
    const names = this.#tenantsRoleNames;
    names.clear();
    // Most tenants have only one layer, so copy a set only when a second layer has to be added to it.
    const unions = new Map<string, Set<string>>();
    for (const [layer, { roleNames }] of layers) {
      const tenant = tenantOf(layer) ?? '';
      const known = names.get(tenant);
      if (!known) {
        names.set(tenant, roleNames);
        continue;
      }
      const union = unions.get(tenant) ?? new Set(known);
      for (const name of roleNames) union.add(name);
      unions.set(tenant, union);
      names.set(tenant, union);
    }
  }

  #baseCompiler(root: string, reader: PolicyReader) {
    const { environment } = this;
    const readsWorkingDirectory = environment === process.env && !this.access.keepsToItsFolder;
    const dotEnv = lazyDotEnv([join(root, '.env'), ...(readsWorkingDirectory ? ['.env'] : [])], reader);
    return baseCompiler(new References(environment, reader, dotEnv), this.#tenantsRoleNames);
  }
}
