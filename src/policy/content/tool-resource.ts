/** Resources whose content is a command's output. The `{variables}` in the URI become the command's arguments. */
import { RE2JS } from 're2js';
import { getErrorMessage } from '../../errors.ts';
import { checkArguments } from '../commands/check-arguments.ts';
import { parseArgumentText } from '../commands/check-value.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { Command, ToolResource } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import type { ResourceEntry } from '../schema/policy-file.ts';

/** The supported subset of RFC 6570: `{name}` matches one path segment, and `{+name}` matches several. */
const URI_VARIABLE = /\{(\+?[\w.]+)\}/;

export function compileToolResource(
  name: string,
  { description, uri, mimeType, text, file, arguments: fixedArguments = {} }: ResourceEntry & { uri: string },
  command: Command,
  report: ProblemReport,
): ToolResource {
  if ((text ?? file) !== undefined) report.error('Write only one of "text", "file" and "tool".');
  const pieces = uri.split(URI_VARIABLE);
  const variables = pieces.filter((_, index) => index % 2 === 1).map((each) => each.replace('+', ''));
  const pattern = pieces.map((piece, index) =>
    index % 2 === 0 ? RE2JS.quote(piece) : piece.startsWith('+') ? '(.+)' : '([^/?#]+)',
  );

  const uriReport = report.at('uri');
  if (pieces.some((piece) => /[{}]/.test(piece)))
    uriReport.error('Write a variable as {name}, or as {+name} if it may contain slashes.');
  variables.forEach((variable, index) => {
    const parameter = command.parameters.get(variable);
    if (!parameter)
      uriReport.error(
        `${command.name} has no parameter "${variable}".${didYouMean(variable, command.parameters.keys())}`,
      );
    else if (parameter.array ?? parameter.objectSchema)
      uriReport.error(
        `"${variable}" is an array or an object, so it cannot be in the URI. Set it under "arguments".`,
      );
    else if (variables.indexOf(variable) < index || Object.hasOwn(fixedArguments, variable))
      uriReport.error(`"${variable}" is given twice.`);
  });
  try {
    const relaxedParameters = [...command.parameters].map(
      ([key, parameter]) =>
        [key, { ...parameter, required: parameter.required && !variables.includes(key) }] as const,
    );
    checkArguments(new Map(relaxedParameters), fixedArguments);
  } catch (error) {
    report.at('arguments').error(getErrorMessage(error));
  }
  const matcher = RE2JS.compile(pattern.join(''));
  return { name, description, uri, mimeType, command, fixedArguments, variables, matcher };
}

/** Returns the command's arguments for a URI, or `undefined` if the URI does not match or cannot be decoded. */
export function parseResourceArguments(
  uri: string,
  { command, fixedArguments, variables, matcher }: ToolResource,
): Record<string, unknown> | undefined {
  const match = matcher.matcher(uri);
  if (!match.matches()) return undefined;
  try {
    const uriArguments = variables.map((name, index) => {
      const text = decodeURIComponent(match.group(index + 1) ?? '');
      return [name, parseArgumentText(command.parameters.get(name), text)] as const;
    });
    return { ...fixedArguments, ...Object.fromEntries(uriArguments) };
  } catch {
    return undefined;
  }
}
