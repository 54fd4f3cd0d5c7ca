/**
 * Models often send a value in the wrong JSON type, such as "5" for 5. This module converts a value that has exactly
 * one possible meaning under its schema. It never changes a value that the schema accepts, and it leaves what it cannot
 * convert for validation to refuse.
 */
import { isRecord, tryParseJson } from '../../util/json-values.ts';
import type { JsonSchema } from '../policy.ts';

const MAX_DEPTH = 16;
const JSON_NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?$/i;

/** A schema that allows one JSON type. */
type TypedSchema = JsonSchema & { type: string };

function hasType(value: unknown, { type }: TypedSchema): boolean {
  if (type === 'integer') return Number.isInteger(value);
  return type === (value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value);
}

/** Returns one schema for each type that `schema` allows, or `undefined` if it may allow any type. */
function listAlternatives(schema: unknown, root: JsonSchema, depth = 0): TypedSchema[] | undefined {
  if (!isRecord(schema) || depth > 4) return undefined;
  if (schema.type !== undefined) {
    const types: unknown[] = [schema.type, schema.nullable ? 'null' : []].flat();
    return types.map((type) => ({ ...schema, type: String(type) }));
  }
  const [, name] = (typeof schema.$ref === 'string' && /^#\/\$defs\/([^/]+)$/.exec(schema.$ref)) || [];
  const branches = name && isRecord(root.$defs) ? [root.$defs[name]] : (schema.anyOf ?? schema.oneOf);
  if (!Array.isArray(branches)) return undefined;
  const alternatives = branches.map((branch) => listAlternatives(branch, root, depth + 1));
  return alternatives.every((each) => each !== undefined) ? alternatives.flat() : undefined;
}

/** Returns what a value of another type means as a value of `type`, or `undefined` if that is not certain. */
function changeType(value: unknown, type: string): unknown {
  const text = typeof value === 'string' ? value.trim() : undefined;
  if (type === 'array') {
    if (text?.startsWith('[')) return tryParseJson(text);
    if (text?.startsWith('{')) return isRecord(tryParseJson(text)) ? [value] : undefined;
    // Text with a space or a comma could be one item or several.
    return value === null || (typeof value === 'string' && !/^[^\s,]+$/.test(value)) ? undefined : [value];
  }
  if (type === 'object') return text?.startsWith('{') ? tryParseJson(text) : undefined;
  if (type === 'boolean') return text && /^(true|false)$/i.test(text) ? /^t/i.test(text) : undefined;
  // A fraction is not converted to text, because 3.10 has already become 3.1.
  if (type === 'string')
    return Number.isSafeInteger(value) || typeof value === 'boolean' ? String(value) : undefined;
  const number = text && JSON_NUMBER.test(text) ? Number(text) : NaN;
  return Math.abs(number) <= Number.MAX_SAFE_INTEGER ? number : undefined;
}

/** Returns the only choice that differs from `value` in letter case alone, or else `value`. */
function matchChoice(value: string, choices: unknown[]): unknown {
  const matches = choices.filter(
    (each) => typeof each === 'string' && each.toLowerCase() === value.toLowerCase(),
  );
  return matches.length === 1 ? matches[0] : value;
}

function convertProperties(
  value: Record<string, unknown>,
  schema: JsonSchema,
  root: JsonSchema,
  depth: number,
) {
  const { properties, required } = schema;
  if (!isRecord(properties)) return value;
  const entries = Object.entries(value).flatMap(([name, item]): [string, unknown][] => {
    const alternatives = Object.hasOwn(properties, name)
      ? listAlternatives(properties[name], root)
      : undefined;
    const isUnwantedNull =
      (item === null || item === 'null') && alternatives?.every((each) => !hasType(item, each));
    if (!isUnwantedNull) return [[name, convertValue(item, alternatives, root, depth + 1)]];
    return Array.isArray(required) && required.includes(name) ? [[name, item]] : [];
  });
  return Object.fromEntries(entries);
}

function convertValue(
  value: unknown,
  alternatives: TypedSchema[] | undefined,
  root: JsonSchema,
  depth: number,
): unknown {
  if (!alternatives || depth > MAX_DEPTH) return value;
  const matching = alternatives.filter((schema) => hasType(value, schema));
  const candidates =
    matching.length > 0
      ? matching.map((schema) => ({ schema, typed: value }))
      : alternatives
          .map((schema) => ({ schema, typed: changeType(value, schema.type) }))
          .filter(({ schema, typed }) => hasType(typed, schema));
  const [only, ...others] = candidates;
  if (!only && Array.isArray(value) && value.length === 1) {
    const item = convertValue(value[0], alternatives, root, depth + 1);
    return alternatives.some((schema) => hasType(item, schema)) ? item : value;
  }
  if (!only || others.length > 0) return value;

  const { schema, typed } = only;
  if (typeof typed === 'string' && Array.isArray(schema.enum)) return matchChoice(typed, schema.enum);
  if (isRecord(typed)) return convertProperties(typed, schema, root, depth);
  if (!Array.isArray(typed) || schema.prefixItems) return typed;
  const itemAlternatives = listAlternatives(schema.items, root);
  return typed.map((item) => convertValue(item, itemAlternatives, root, depth + 1));
}

/** Returns a tool's arguments, converted to the types in its input schema. An optional argument that is null is dropped. */
export function convertArguments(
  args: Record<string, unknown>,
  inputSchema: JsonSchema,
): Record<string, unknown> {
  return convertProperties(args, inputSchema, inputSchema, 0);
}
