/** Repairs the input schemas of upstream tools. A model API rejects a whole request if one tool's schema is invalid. */
import { unescape } from 'node:querystring';
import { isDeepStrictEqual } from 'node:util';
import { Ajv2020 } from 'ajv/dist/2020.js';
import type { JsonSchema } from '../../policy/policy.ts';
import { isRecord } from '../../util/json-values.ts';
import { repairKeywords, SchemaFault, toTypeName } from './repair-keywords.ts';

type SchemaObject = Record<string, unknown>;

const COMBINATORS = ['allOf', 'anyOf', 'oneOf'];
const SCHEMA_MAP_KEYWORDS = ['properties', 'patternProperties', 'dependentSchemas', '$defs', 'definitions'];
const SCHEMA_LIST_KEYWORDS = [...COMBINATORS, 'prefixItems'];
const SCHEMA_KEYWORDS =
  `items contains additionalProperties unevaluatedProperties unevaluatedItems propertyNames
  not if then else`.split(/\s+/);

/** Created on first use, because the meta-schema is slow to compile. */
let ajv: Ajv2020 | undefined;

/**
 * Returns a copy of a tool's input schema that is valid JSON Schema 2020-12 and describes an object. Throws a
 * `SchemaFault` if the schema has a fault whose repair would be a guess.
 */
export function repairInputSchema(input: unknown): JsonSchema {
  // PHP and Lua encode an empty object as an empty array.
  const isEmpty = input === undefined || input === null || input === true || isDeepStrictEqual(input, []);
  const root: unknown = isEmpty ? {} : JSON.parse(JSON.stringify(input));
  if (!isRecord(root)) throw new SchemaFault([], 'is not an object');
  const hasStructure = ['type', 'properties', '$ref', ...COMBINATORS].some((keyword) => keyword in root);
  if (!hasStructure && Object.values(root).some((value) => isRecord(value) && 'type' in value))
    throw new SchemaFault([], 'has parameters outside "properties"');
  repairTree(root);
  if (![root.type ?? 'object'].flat().includes('object'))
    throw new SchemaFault([], 'does not describe an object');
  assertValid(root);
  root.type = 'object';
  root.properties ??= {};
  if (['$ref', ...COMBINATORS].some((keyword) => keyword in root)) {
    mergeTopLevelBranches(root);
    // A reference may have pointed into a branch.
    repairTree(root);
  }
  return root;
}

/** Repairs a schema and all of its subschemas in place, and checks that their references resolve. */
function repairTree(root: SchemaObject): void {
  const paths = new Map<SchemaObject, string[]>();
  const visit = (schema: unknown, path: string[]): void => {
    if (!isRecord(schema) || paths.has(schema)) return;
    paths.set(schema, path);
    repairKeywords(schema, path);
    // Only the end of a path is shown, and keeping all of it would take quadratic memory.
    const base = path.slice(-6);
    for (const keyword of SCHEMA_KEYWORDS) {
      if (keyword in schema) schema[keyword] = expandShorthand(schema[keyword]);
      visit(schema[keyword], [...base, keyword]);
    }
    for (const keyword of [...SCHEMA_MAP_KEYWORDS, ...SCHEMA_LIST_KEYWORDS]) {
      const children = schema[keyword];
      if (typeof children !== 'object' || children === null) continue;
      for (const [key, child] of Object.entries(children)) {
        const expanded = expandShorthand(child);
        Reflect.set(children, key, expanded);
        visit(expanded, [...base, keyword, key]);
      }
    }
  };
  visit(root, []);
  const anchors = new Set(
    [...paths.keys()].flatMap(({ $id, $anchor }) => [$id, typeof $anchor === 'string' && `#${$anchor}`]),
  );
  for (const [schema, path] of paths) {
    const { $ref } = schema;
    if (typeof $ref !== 'string' || anchors.has($ref)) continue;
    const reference = [
      $ref,
      $ref.replace(/\/items\/(?=\d)/g, '/prefixItems/'),
      $ref.replace('#/definitions/', '#/$defs/'),
      $ref.replace('#/$defs/', '#/definitions/'),
    ].find((candidate) => resolvePointer(root, candidate) !== undefined);
    if (reference === undefined) throw new SchemaFault(path, 'has a $ref that points to nothing', $ref);
    schema.$ref = reference;
    visit(resolvePointer(root, reference), [reference]);
  }
}

/** Turns a type name that stands in place of a schema, as in `{ "path": "string" }`, into a schema. */
const expandShorthand = (schema: unknown) => (toTypeName(schema) ? { type: schema } : schema);

/** Returns the schema that a reference such as `#/$defs/Item` points to, or `undefined`. */
function resolvePointer(root: SchemaObject, reference: string): SchemaObject | boolean | undefined {
  if (!/^#(\/|$)/.test(reference)) return undefined;
  let target: unknown = root;
  for (const segment of reference.split('/').slice(1)) {
    const key = unescape(segment).replaceAll('~1', '/').replaceAll('~0', '~');
    if (typeof target !== 'object' || target === null || !Object.hasOwn(target, key)) return undefined;
    target = Reflect.get(target, key);
  }
  return isRecord(target) || typeof target === 'boolean' ? target : undefined;
}

/** Throws a `SchemaFault` unless the schema passes the meta-schema. The schema itself is never compiled. */
function assertValid(schema: SchemaObject): void {
  ajv ??= new Ajv2020({ strict: false, validateFormats: false });
  if (ajv.validate('https://json-schema.org/draft/2020-12/schema', schema)) return;
  const [error] = ajv.errors ?? [];
  const path = error?.instancePath.split('/').slice(1) ?? [];
  throw new SchemaFault(
    path.map((segment) => segment.replaceAll('~1', '/').replaceAll('~0', '~')),
    error?.message?.replace('object,boolean', 'a schema') ?? 'is invalid',
  );
}

const listRequired = ({ required }: SchemaObject) => (Array.isArray(required) ? required.map(String) : []);

/**
 * Replaces a top-level `$ref`, `allOf`, `anyOf` or `oneOf`, which model APIs reject, with the parameters of its
 * branches. The result accepts all arguments that the original accepts, and the server still validates them.
 */
function mergeTopLevelBranches(root: SchemaObject): void {
  const variantsByName = new Map<string, Map<string, unknown>>();
  const visited = new Map<unknown, string[]>();
  const alternatives: string[] = [];
  /** Collects the parameters of a branch, and returns the names that it always requires. */
  const collect = (branch: unknown): string[] => {
    if (!isRecord(branch) || visited.has(branch)) return visited.get(branch) ?? [];
    visited.set(branch, []);
    if (![branch.type ?? 'object'].flat().includes('object')) {
      if (branch.type === 'null') return [];
      throw new SchemaFault([], 'does not describe an object');
    }
    for (const [name, schema] of Object.entries(isRecord(branch.properties) ? branch.properties : {}))
      variantsByName.set(
        name,
        (variantsByName.get(name) ?? new Map<string, unknown>()).set(JSON.stringify(schema), schema),
      );
    const collectAll = (branches: unknown) => (Array.isArray(branches) ? branches.map(collect) : []);
    const target = typeof branch.$ref === 'string' ? resolvePointer(root, branch.$ref) : undefined;
    const required = [...listRequired(branch), ...collect(target), ...collectAll(branch.allOf).flat()];
    for (const choices of [collectAll(branch.anyOf), collectAll(branch.oneOf)]) {
      const [first = []] = choices;
      const common = first.filter((name) => choices.every((names) => names.includes(name)));
      required.push(...common);
      if (choices.some((names) => names.length > common.length))
        alternatives.push(`Required: ${choices.map((names) => `(${names.join(', ')})`).join(' or ')}.`);
    }
    const names = [...new Set(required)];
    visited.set(branch, names);
    return names;
  };
  const required = collect(root);
  for (const keyword of ['$ref', ...COMBINATORS]) Reflect.deleteProperty(root, keyword);
  root.properties = Object.fromEntries(
    [...variantsByName].map(([name, variants]) => {
      const schemas = [...variants].filter(([text]) => text !== '{}').map(([, schema]) => schema);
      return [name, schemas.length > 1 ? { anyOf: schemas } : (schemas[0] ?? {})];
    }),
  );
  if (required.length > 0) root.required = required;
  if (alternatives.length > 0)
    root.description = [root.description, ...alternatives].filter(Boolean).join(' ');
}
