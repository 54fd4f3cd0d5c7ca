import type { Command, JsonSchema, Parameter, ScalarRules } from '../policy.ts';
import { DIALECT } from './shape.ts';

function defined(schema: JsonSchema): JsonSchema {
  return Object.fromEntries(Object.entries(schema).filter(([, value]) => value !== undefined));
}

function scalarSchema({ type, min, max, pattern, enum: choices }: ScalarRules): JsonSchema {
  if (type === 'integer' || type === 'number')
    return defined({ type, enum: choices, minimum: min, maximum: max });
  if (type === 'boolean') return defined({ type, enum: choices });
  return defined({
    type: 'string',
    enum: choices,
    pattern: pattern && `^(?:${pattern.pattern()})$`,
    minLength: type === 'path' ? Math.max(1, min ?? 1) : min,
    maxLength: max,
  });
}

function parameterSchema({
  rules,
  array,
  shape: object,
  description,
  default: fallback,
}: Parameter): JsonSchema {
  if (object)
    return {
      ...object.schema,
      ...defined({ description, default: fallback && JSON.parse(String(fallback)) }),
    };
  const scalar = scalarSchema(rules);
  const shape = array ? { type: 'array', items: scalar, minItems: array.min, maxItems: array.max } : scalar;
  return defined({ ...shape, description, default: fallback });
}

/** Returns the JSON Schema of a command's arguments, which MCP clients receive as the tool's `inputSchema`. */
export function inputSchemaOf({ parameters }: Command): JsonSchema {
  const all = [...parameters.values()];
  const required = all.filter((each) => each.required).map(({ name }) => name);
  const definitions = all.flatMap(({ shape }) => Object.entries(shape?.definitions ?? {}));
  return defined({
    ...(definitions.length > 0 && { $schema: DIALECT, $defs: Object.fromEntries(definitions) }),
    type: 'object',
    properties: Object.fromEntries(all.map((each) => [each.name, parameterSchema(each)])),
    required: required.length > 0 ? required : undefined,
    additionalProperties: false,
  });
}
