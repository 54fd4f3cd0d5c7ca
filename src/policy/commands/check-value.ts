/**
 * Validates a value against its parameter's rules. `input-schema.ts` states the same rules in JSON Schema. A problem is
 * returned as the rest of a sentence about the value, such as "must be a string".
 */
import type { Parameter, ScalarRules, ArgumentValue } from '../policy.ts';
import { findObjectLimitProblem } from './object-schema.ts';

const TYPE_CHECKS: Record<ScalarRules['type'], [string, (value: unknown) => boolean]> = {
  string: ['a string', (value) => typeof value === 'string'],
  path: ['a string', (value) => typeof value === 'string'],
  integer: ['a whole number', Number.isSafeInteger],
  number: ['a number', Number.isFinite],
  boolean: ['true or false', (value) => typeof value === 'boolean'],
};

function findRangeProblem(
  amount: number,
  { min, max }: { min?: number; max?: number },
  verb: string,
  unit = '',
) {
  if (min !== undefined && amount < min) return `must ${verb} at least ${min}${unit}`;
  if (max !== undefined && amount > max) return `must ${verb} at most ${max}${unit}`;
  return undefined;
}

function countCodePoints(text: string): number {
  return text.replace(/[\uD800-\uDBFF][\uDC00-\uDFFF]/g, '_').length;
}

export function findScalarProblem(rules: ScalarRules, value: unknown): string | undefined {
  const [typeDescription, hasType] = TYPE_CHECKS[rules.type];
  if (!hasType(value)) return `must be ${typeDescription}`;
  if (rules.enum && !rules.enum.some((each) => each === value)) {
    return `must be one of ${rules.enum.map((each) => JSON.stringify(each)).join(', ')}`;
  }
  if (typeof value === 'number') return findRangeProblem(value, rules, 'be');
  if (typeof value !== 'string') return undefined;
  if (rules.type === 'path' && value === '') return 'must not be empty: "." is the current directory';
  const hasLengthLimit = rules.min !== undefined || rules.max !== undefined;
  const lengthProblem = hasLengthLimit
    ? findRangeProblem(countCodePoints(value), rules, 'have', ' characters')
    : undefined;
  if (lengthProblem) return lengthProblem;
  if (rules.pattern && !rules.pattern.matches(value))
    return `must match ${rules.pattern.pattern()} as a whole`;
  return undefined;
}

function findArrayProblem(rules: ScalarRules, bounds: { min?: number; max?: number }, value: unknown) {
  if (!Array.isArray(value)) return 'must be an array';
  let problem = findRangeProblem(value.length, bounds, 'have', ' items');
  for (let index = 0; !problem && index < value.length; index++) {
    const itemProblem = findScalarProblem(rules, value[index]);
    problem = itemProblem && `item ${index + 1} ${itemProblem}`;
  }
  return problem;
}

/**
 * Returns the value to pass to the command (JSON text for an object), or the problem with it. `findPassingProblem`
 * checks that value before the parameter's own rules do, because their cost grows with the value's size.
 */
export function checkValue(
  { rules, array, objectSchema }: Parameter,
  value: unknown,
  findPassingProblem?: (passedValue: unknown) => string | undefined,
): { value: ArgumentValue } | { problem: string } {
  const limitProblem = objectSchema && findObjectLimitProblem(value);
  if (limitProblem) return { problem: limitProblem };
  const passedValue = objectSchema ? JSON.stringify(value) : value;
  const findRuleProblem = () => {
    if (objectSchema) return objectSchema.findProblem(value);
    return array ? findArrayProblem(rules, array, value) : findScalarProblem(rules, value);
  };
  const problem = findPassingProblem?.(passedValue) ?? findRuleProblem();
  // The cast is safe: the value has just been validated.
  return problem ? { problem } : { value: passedValue as ArgumentValue };
}

/**
 * Parses a value that arrives as text: as JSON, unless the parameter takes a string or a path. Invalid JSON is returned
 * as text, so that validation refuses it later.
 */
export function parseArgumentText(parameter: Parameter | undefined, text: string): unknown {
  const { rules, array, objectSchema } = parameter ?? {};
  if (!array && !objectSchema && (rules?.type === 'string' || rules?.type === 'path')) return text;
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}
