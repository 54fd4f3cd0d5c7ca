import { isRecord } from '../../util/json-values.ts';
import type { JsonSchema } from '../policy.ts';

function describeRange(min: unknown, max: unknown, unit = ''): string | undefined {
  const isBound = (value: unknown): value is number =>
    typeof value === 'number' && Math.abs(value) < Number.MAX_SAFE_INTEGER;
  // It goes without saying that a text or a list is not empty.
  const hasMin = isBound(min) && (unit === '' || min > 1);
  if (hasMin) return isBound(max) ? `From ${min} to ${max}${unit}.` : `At least ${min}${unit}.`;
  return isBound(max) ? `At most ${max}${unit}.` : undefined;
}

function describeParameter(parameter: unknown): unknown {
  if (!isRecord(parameter)) return parameter;
  const sentences = [
    describeRange(parameter.minimum, parameter.maximum),
    describeRange(parameter.minLength, parameter.maxLength, ' characters'),
    describeRange(parameter.minItems, parameter.maxItems, ' items'),
    typeof parameter.pattern === 'string' && `Must match ${parameter.pattern}.`,
    parameter.default !== undefined && `Default: ${JSON.stringify(parameter.default)}.`,
  ].filter(Boolean);
  const described = { ...describeConstraints(parameter) };
  if (isRecord(parameter.items)) described.items = describeParameter(parameter.items);
  if (Array.isArray(parameter.anyOf)) described.anyOf = parameter.anyOf.map(describeParameter);
  if (sentences.length === 0) return described;
  const ownText = typeof parameter.description === 'string' ? parameter.description.trim() : '';
  return {
    ...described,
    description: [ownText.replace(/[\p{L}\d]$/u, '$&.'), ...sentences].join(' ').trim(),
  };
}

/**
 * Returns an input schema in which each parameter's description also states its bounds, pattern and default. Some
 * clients remove those keywords before the model sees the schema.
 */
export function describeConstraints(schema: JsonSchema): JsonSchema {
  if (!isRecord(schema.properties)) return schema;
  const properties = Object.entries(schema.properties).map(
    ([name, each]) => [name, describeParameter(each)] as const,
  );
  return { ...schema, properties: Object.fromEntries(properties) };
}
