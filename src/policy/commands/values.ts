/**
 * Validates a value against its parameter's rules. `input-schema.ts` states the same rules in JSON Schema. A problem is
 * returned as the rest of a sentence about the value, such as "must be a string".
 */
import type { Parameter, ScalarRules, Value } from '../policy.ts';
import { objectProblem } from './shape.ts';

const TYPES: Record<ScalarRules['type'], [string, (value: unknown) => boolean]> = {
  string: ['a string', (value) => typeof value === 'string'],
  path: ['a string', (value) => typeof value === 'string'],
  integer: ['a whole number', Number.isSafeInteger],
  number: ['a number', Number.isFinite],
  boolean: ['true or false', (value) => typeof value === 'boolean'],
};

function rangeProblem(amount: number, { min, max }: { min?: number; max?: number }, verb: string, unit = '') {
  if (min !== undefined && amount < min) return `must ${verb} at least ${min}${unit}`;
  if (max !== undefined && amount > max) return `must ${verb} at most ${max}${unit}`;
  return undefined;
}

function codePoints(text: string): number {
  return text.replace(/[\uD800-\uDBFF][\uDC00-\uDFFF]/g, '_').length;
}

export function scalarProblem(rules: ScalarRules, value: unknown): string | undefined {
  const [kind, hasType] = TYPES[rules.type];
  if (!hasType(value)) return `must be ${kind}`;
  if (rules.enum && !rules.enum.some((each) => each === value)) {
    return `must be one of ${rules.enum.map((each) => JSON.stringify(each)).join(', ')}`;
  }
  if (typeof value === 'number') return rangeProblem(value, rules, 'be');
  if (typeof value !== 'string') return undefined;
  if (rules.type === 'path' && value === '') return 'must not be empty: "." is the current directory';
  const bounded = rules.min !== undefined || rules.max !== undefined;
  const length = bounded ? rangeProblem(codePoints(value), rules, 'have', ' characters') : undefined;
  if (length) return length;
  if (rules.pattern && !rules.pattern.matches(value))
    return `must match ${rules.pattern.pattern()} as a whole`;
  return undefined;
}

function arrayProblem(rules: ScalarRules, bounds: { min?: number; max?: number }, value: unknown) {
  if (!Array.isArray(value)) return 'must be an array';
  let problem = rangeProblem(value.length, bounds, 'have', ' items');
  for (let index = 0; !problem && index < value.length; index++) {
    const itemProblem = scalarProblem(rules, value[index]);
    problem = itemProblem && `item ${index + 1} ${itemProblem}`;
  }
  return problem;
}

/**
 * Returns the value to pass to the command (JSON text for an object), or the problem with it. `findPassingProblem`
 * checks that value before the parameter's own rules do, because their cost grows with the value's size.
 */
export function checkValue(
  { rules, array, shape }: Parameter,
  value: unknown,
  carriageProblem?: (carried: unknown) => string | undefined,
): { value: Value } | { problem: string } {
  const unbounded = shape && objectProblem(value);
  if (unbounded) return { problem: unbounded };
  const carried = shape ? JSON.stringify(value) : value;
  const ownProblem = () => {
    if (shape) return shape.problemOf(value);
    return array ? arrayProblem(rules, array, value) : scalarProblem(rules, value);
  };
  const problem = carriageProblem?.(carried) ?? ownProblem();
  // The cast is safe: the value has just been validated.
  return problem ? { problem } : { value: carried as Value };
}

/**
 * Parses a value that arrives as text: as JSON, unless the parameter takes a string or a path. Invalid JSON is returned
 * as text, so that validation refuses it later.
 */
export function valueFromText(parameter: Parameter | undefined, text: string): unknown {
  const { rules, array, shape } = parameter ?? {};
  if (!array && !shape && (rules?.type === 'string' || rules?.type === 'path')) return text;
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}
