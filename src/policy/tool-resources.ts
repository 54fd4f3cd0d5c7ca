/** Resources whose content is a command's output. The `{variables}` in the URI become the command's arguments. */
import { RE2JS } from 're2js';
import { messageOf } from '../errors.ts';
import { checkArguments } from './commands/arguments.ts';
import { valueFromText } from './commands/values.ts';
import { didYouMean } from './names.ts';
import type { Command, ToolResource } from './policy.ts';
import type { Report } from './problems.ts';
import type { ResourceEntry } from './schema/file.ts';

/** The supported subset of RFC 6570: `{name}` matches one path segment, and `{+name}` matches several. */
const VARIABLE = /\{(\+?[\w.]+)\}/;

export function compileToolResource(
  name: string,
  { description, uri, mimeType, text, file, arguments: fixed = {} }: ResourceEntry & { uri: string },
  command: Command,
  report: Report,
): ToolResource {
  if ((text ?? file) !== undefined) report.error('Write only one of "text", "file" and "tool".');
  const pieces = uri.split(VARIABLE);
  const variables = pieces.filter((_, index) => index % 2 === 1).map((each) => each.replace('+', ''));
  const pattern = pieces.map((piece, index) =>
    index % 2 === 0 ? RE2JS.quote(piece) : piece.startsWith('+') ? '(.+)' : '([^/?#]+)',
  );

  const at = report.at('uri');
  if (pieces.some((piece) => /[{}]/.test(piece)))
    at.error('Write a variable as {name}, or as {+name} if it may contain slashes.');
  variables.forEach((variable, index) => {
    const parameter = command.parameters.get(variable);
    if (!parameter)
      at.error(
        `${command.name} has no parameter "${variable}".${didYouMean(variable, command.parameters.keys())}`,
      );
    else if (parameter.array ?? parameter.shape)
      at.error(
        `"${variable}" is an array or an object, so it cannot be in the URI. Set it under "arguments".`,
      );
    else if (variables.indexOf(variable) < index || Object.hasOwn(fixed, variable))
      at.error(`"${variable}" is given twice.`);
  });
  try {
    const others = [...command.parameters].map(
      ([key, each]) => [key, { ...each, required: each.required && !variables.includes(key) }] as const,
    );
    checkArguments(new Map(others), fixed);
  } catch (error) {
    report.at('arguments').error(messageOf(error));
  }
  const matcher = RE2JS.compile(pattern.join(''));
  return { name, description, uri, mimeType, command, fixed, variables, matcher };
}

/** Returns the command's arguments for a URI, or `undefined` if the URI does not match or cannot be decoded. */
export function argumentsIn(
  uri: string,
  { command, fixed, variables, matcher }: ToolResource,
): Record<string, unknown> | undefined {
  const match = matcher.matcher(uri);
  if (!match.matches()) return undefined;
  try {
    const given = variables.map((name, index) => {
      const text = decodeURIComponent(match.group(index + 1) ?? '');
      return [name, valueFromText(command.parameters.get(name), text)] as const;
    });
    return { ...fixed, ...Object.fromEntries(given) };
  } catch {
    return undefined;
  }
}
