import type { Command, JsonSchema, Parameter, ScalarRules } from '../policy.ts';
import { JSON_SCHEMA_DIALECT } from './object-schema.ts';

function omitUndefined(schema: JsonSchema): JsonSchema {
  return Object.fromEntries(Object.entries(schema).filter(([, value]) => value !== undefined));
}

function buildScalarSchema({ type, min, max, pattern, enum: choices }: ScalarRules): JsonSchema {
  if (type === 'integer' || type === 'number')
    return omitUndefined({ type, enum: choices, minimum: min, maximum: max });
  if (type === 'boolean') return omitUndefined({ type, enum: choices });
  return omitUndefined({
    type: 'string',
    enum: choices,
    pattern: pattern && `^(?:${pattern.pattern()})$`,
    minLength: type === 'path' ? Math.max(1, min ?? 1) : min,
    maxLength: max,
  });
}

function buildParameterSchema({
  rules,
  array,
  objectSchema,
  description,
  default: defaultValue,
}: Parameter): JsonSchema {
  if (objectSchema)
    return {
      ...objectSchema.schema,
      ...omitUndefined({ description, default: defaultValue && JSON.parse(String(defaultValue)) }),
    };
  const scalar = buildScalarSchema(rules);
  const valueSchema = array
    ? { type: 'array', items: scalar, minItems: array.min, maxItems: array.max }
    : scalar;
  return omitUndefined({ ...valueSchema, description, default: defaultValue });
}

/** Returns the JSON Schema of a command's arguments, which MCP clients receive as the tool's `inputSchema`. */
export function buildInputSchema({ parameters }: Command): JsonSchema {
  const allParameters = [...parameters.values()];
  const required = allParameters.filter((each) => each.required).map(({ name }) => name);
  const definitions = allParameters.flatMap(({ objectSchema }) =>
    Object.entries(objectSchema?.definitions ?? {}),
  );
  return omitUndefined({
    ...(definitions.length > 0 && { $schema: JSON_SCHEMA_DIALECT, $defs: Object.fromEntries(definitions) }),
    type: 'object',
    properties: Object.fromEntries(allParameters.map((each) => [each.name, buildParameterSchema(each)])),
    required: required.length > 0 ? required : undefined,
    additionalProperties: false,
  });
}
