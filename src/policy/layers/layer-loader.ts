import { join } from 'node:path';
import { toError } from '../../errors.ts';
import { createBaseCompiler, type CompiledLayer, compileLayer } from './compile-layer.ts';
import type { Environment } from '../references/environment.ts';
import { LayerDirectory, type ChildLayerIndex } from '../files/layer-directory.ts';
import { PolicyReader } from '../files/policy-reader.ts';
import { BASE_LAYER, type Layer, getLayerTenant } from './layer.ts';
import type { PolicySet } from '../policy-set.ts';
import { isFatal, PolicyError, type Problem } from '../problems.ts';
import { createDotEnvLoader, ReferenceResolver } from '../references/reference-resolver.ts';
import type { LayerCandidate } from './rollout.ts';

/** The result of reading a layer's files. Exactly one of `layer` and `error` is set. */
export interface LayerSource {
  reader: PolicyReader;
  problems: Problem[];
  directory?: LayerDirectory;
  layer?: Layer;
  error?: Error;
}

/** A layer's children, and the reader that detects when one is added or removed. */
export interface ChildLayerListing {
  reader: PolicyReader;
  index: ChildLayerIndex;
  error?: Error;
}

/** Reads and compiles a policy's layers one at a time. A failure is returned as that layer's `error`, not thrown. */
export class LayerLoader {
  readonly #roleNamesByTenant = new Map<string, ReadonlySet<string>>();

  /** Each layer gets its own reader, which has its own size limits and the access rules of `templateReader`. */
  constructor(
    private readonly path: string,
    private readonly environment: Environment,
    private readonly templateReader = new PolicyReader(),
  ) {}

  async read(name: string): Promise<LayerSource> {
    const source: LayerSource = {
      reader: new PolicyReader(this.templateReader.assertAllowed, name === BASE_LAYER),
      problems: [],
    };
    try {
      source.directory = new LayerDirectory(this.path, name, source.reader, source.problems);
      source.layer = await source.directory.read();
    } catch (error) {
      source.error = toError(error);
    }
    return source;
  }

  listChildren({ directory }: LayerSource): ChildLayerListing {
    const reader = new PolicyReader();
    try {
      return { reader, index: directory?.listChildLayers(reader) ?? new Map() };
    } catch (error) {
      return { reader, index: new Map(), error: toError(error) };
    }
  }

  /**
   * Compiles a layer that has been read. `listingProblems` are the problems with its name or location that the parent's
   * listing found. `parent` is `undefined` for the base layer, and when the parent layer is broken.
   */
  compile(source: LayerSource, listingProblems: Problem[], parent?: CompiledLayer): LayerCandidate {
    const { reader, directory, layer, error } = source;
    if (!directory || !layer) return { error };
    const problems = [...listingProblems, ...source.problems];
    const isEmpty = layer.documents.length === 0;
    if (problems.some(isFatal)) return { error: new PolicyError(problems) };
    if (!parent && layer.name !== BASE_LAYER) return { isEmpty };
    try {
      const compiler =
        parent?.compiler.createChild(reader) ?? this.#createBaseCompiler(directory.root, reader);
      return { isEmpty, compiled: compileLayer(layer, problems, compiler, parent) };
    } catch (thrown) {
      return { error: toError(thrown) };
    }
  }

  /** Updates `roleNamesByTenant` from the active policies. Every version of every layer shares that one map. */
  updateRoleNames({ layers }: PolicySet): void {
    const names = this.#roleNamesByTenant;
    names.clear();
    // Most tenants have only one layer, so copy a set only when a second layer has to be added to it.
    const unions = new Map<string, Set<string>>();
    for (const [layer, { roleNames }] of layers) {
      const tenant = getLayerTenant(layer) ?? '';
      const existing = names.get(tenant);
      if (!existing) {
        names.set(tenant, roleNames);
        continue;
      }
      const union = unions.get(tenant) ?? new Set(existing);
      for (const name of roleNames) union.add(name);
      unions.set(tenant, union);
      names.set(tenant, union);
    }
  }

  #createBaseCompiler(root: string, reader: PolicyReader) {
    const { environment } = this;
    const readsWorkingDirectory =
      environment === process.env && !this.templateReader.skipsWorkingDirectoryDotEnv;
    const loadDotEnv = createDotEnvLoader(
      [join(root, '.env'), ...(readsWorkingDirectory ? ['.env'] : [])],
      reader,
    );
    return createBaseCompiler(
      new ReferenceResolver(environment, reader, loadDotEnv),
      this.#roleNamesByTenant,
    );
  }
}
