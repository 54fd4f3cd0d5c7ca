import { Refusal } from '../../errors.ts';
import { didYouMean, quoteForMessage } from '../../util/message-text.ts';
import type { Parameter, ArgumentValue } from '../policy.ts';
import { checkValue } from './check-value.ts';

/** Linux allows 128 KiB per argv entry or environment variable. The last 1 KiB is for a flag or a variable's name. */
const MAX_ARGUMENT_BYTES = 127 * 1024;
const MAX_TOTAL_BYTES = 256 * 1024;
const MAX_ITEMS = 4096;
const MAX_UNKNOWN_NAMES_REPORTED = 10;

/**
 * Returns the reason why a value cannot be passed to a process, or `undefined` if it can. Subtracts the value's size
 * from `budget`, which all arguments of a call share. Values sent through stdin or a file have no size limit here.
 */
function findPassingProblem(
  { stdin, file }: Parameter,
  value: unknown,
  budget: { bytes: number },
): string | undefined {
  const items: unknown[] = Array.isArray(value) ? value : [value];
  if (items.length > MAX_ITEMS) return `has more than ${MAX_ITEMS} items`;
  for (const text of items.filter((each) => typeof each === 'string')) {
    if (!text.isWellFormed()) return 'holds half of a surrogate pair, which UTF-8 cannot carry';
    if (stdin || file) continue;
    const bytes = Buffer.byteLength(text);
    if (bytes > MAX_ARGUMENT_BYTES) return 'is longer than 127 KiB: write it to a file instead';
    if ((budget.bytes -= bytes) < 0) return 'makes the arguments longer than 256 KiB in total';
    if (text.includes('\0')) return 'holds a NUL character, which a command line cannot carry';
  }
  return undefined;
}

/** Returns a caller's arguments with defaults filled in. Throws one `Refusal` that lists all invalid arguments. */
export function checkArguments(
  parameters: Map<string, Parameter>,
  args: Record<string, unknown>,
): Map<string, ArgumentValue> {
  const values = new Map<string, ArgumentValue>();
  const budget = { bytes: MAX_TOTAL_BYTES };
  const unknownNames = Object.keys(args).filter((name) => !parameters.has(name));
  const problems = unknownNames.slice(0, MAX_UNKNOWN_NAMES_REPORTED).map((name) => {
    const parameterList = ` The parameters are: ${[...parameters.keys()].join(', ') || 'none'}.`;
    return `There is no parameter ${quoteForMessage(name)}.${didYouMean(name, parameters.keys()) || parameterList}`;
  });

  for (const parameter of parameters.values()) {
    const { name } = parameter;
    const isEmpty =
      args[name] === null || args[name] === '' || (Array.isArray(args[name]) && args[name].length === 0);
    if (!Object.hasOwn(args, name) || (parameter.omitEmpty && isEmpty)) {
      if (parameter.required) problems.push(`"${name}" is required.`);
      if (parameter.default !== undefined) values.set(name, parameter.default);
      continue;
    }
    const checked = checkValue(parameter, args[name], (passedValue) =>
      findPassingProblem(parameter, passedValue, budget),
    );
    if ('value' in checked) values.set(name, checked.value);
    else
      problems.push(
        `"${name}" ${checked.problem}${args[name] === null && !parameter.required ? ', or left out' : ''}.`,
      );
  }
  if (problems.length > 0) throw new Refusal('invalid_arguments', problems.join(' '));
  return values;
}
