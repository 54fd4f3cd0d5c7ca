import { Refusal } from '../errors.ts';
import { didYouMean, quoted } from './names.ts';
import type { Parameter, Value } from './policy.ts';
import { checkValue } from './values.ts';

/** Linux takes 128 KiB for one word or variable. This leaves room for a flag or a name before the value. */
const MAX_WORD_BYTES = 127 * 1024;
const MAX_PROBLEMS = 10;

function textProblem({ stdin }: Parameter, value: Value): string | undefined {
  for (const text of [value].flat().filter((each) => typeof each === 'string')) {
    if (!text.isWellFormed()) return 'holds half of a surrogate pair, which UTF-8 cannot carry';
    if (stdin) continue;
    if (text.includes('\0')) return 'holds a NUL character, which a command line cannot carry';
    if (Buffer.byteLength(text) > MAX_WORD_BYTES) return 'is longer than 127 KiB: write it to a file instead';
  }
  return undefined;
}

/** A caller's arguments with defaults filled in, or a refusal that names everything wrong with them. */
export function checkArguments(
  parameters: Map<string, Parameter>,
  args: Record<string, unknown>,
): Map<string, Value> {
  const values = new Map<string, Value>();
  const unknown = Object.keys(args).filter((name) => !parameters.has(name));
  const problems = unknown.slice(0, MAX_PROBLEMS).map((name) => {
    const known = ` The parameters are: ${[...parameters.keys()].join(', ') || 'none'}.`;
    return `There is no parameter ${quoted(name)}.${didYouMean(name, parameters.keys()) || known}`;
  });

  for (const parameter of parameters.values()) {
    const { name } = parameter;
    if (!Object.hasOwn(args, name)) {
      if (parameter.required) problems.push(`"${name}" is required.`);
      if (parameter.default !== undefined) values.set(name, parameter.default);
      continue;
    }
    const checked = checkValue(parameter, args[name]);
    const problem = 'problem' in checked ? checked.problem : textProblem(parameter, checked.value);
    if (problem)
      problems.push(
        `"${name}" ${problem}${args[name] === null && !parameter.required ? ', or left out' : ''}.`,
      );
    else if ('value' in checked) values.set(name, checked.value);
  }
  if (problems.length > 0) throw new Refusal('invalid_arguments', problems.join(' '));
  return values;
}
