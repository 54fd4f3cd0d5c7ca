/** Thrown when a command line cannot be split into argv. Its message is meant for the policy's author. */
export class CommandLineError extends Error {}

const TOKEN =
  /([ \t\n]+)|'([^']*)'|"((?:[^"\\]|\\[^])*)"|\\([^])|(\{\{(?:[ \t]*[\w.-]+[ \t]*|'\{\{')\}\})|([^])/gy;
const SHELL_OPERATORS = '|&;<>`';

/**
 * Splits a command line into argv by POSIX quoting rules, without expanding anything. Throws a `CommandLineError` for
 * an unclosed quote. It also throws for syntax that needs a shell, such as `|`, unless `shellSyntax` is `'text'`.
 */
export function splitCommandLine(line: string, { shellSyntax } = { shellSyntax: 'errors' }): string[] {
  const isStrict = shellSyntax === 'errors';
  const argv: string[] = [];
  let argument: string | undefined;
  for (const {
    1: space,
    2: singleQuoted,
    3: doubleQuoted,
    4: escaped,
    5: placeholder,
    6: character,
    index,
  } of line.matchAll(TOKEN)) {
    if (space !== undefined) {
      if (
        isStrict &&
        space.includes('\n') &&
        (argument ?? argv[0]) !== undefined &&
        line.slice(index).trim() !== ''
      ) {
        throw new CommandLineError(
          '"run" is one command. End the line with \\ to continue it, or use "script" for several.',
        );
      }
      if (argument !== undefined) argv.push(argument);
      argument = undefined;
    } else if (character === '"' || character === "'") {
      throw new CommandLineError(`A ${character} quote is never closed.`);
    } else if (
      isStrict &&
      character !== undefined &&
      (SHELL_OPERATORS.includes(character) || line.startsWith('$(', index))
    ) {
      const operator = /^(\$\(|[|&;<>]+|`)/.exec(line.slice(index))?.[0];
      throw new CommandLineError(
        `"run" does not use a shell, so ${operator} would not work. Use "script", or put it in quotes.`,
      );
    } else if (escaped !== '\n') {
      const unescaped = doubleQuoted?.replace(/\\([$`"\\])|\\\n/g, '$1');
      argument = (argument ?? '') + (singleQuoted ?? unescaped ?? escaped ?? placeholder ?? character);
    }
  }
  return argument === undefined ? argv : [...argv, argument];
}
