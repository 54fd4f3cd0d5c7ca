/** Thrown when a command line cannot be split into argv. Its message is meant for the policy's author. */
export class WordsError extends Error {}

const PIECE =
  /([ \t\n]+)|'([^']*)'|"((?:[^"\\]|\\[^])*)"|\\([^])|(\{\{(?:[ \t]*[\w.-]+[ \t]*|'\{\{')\}\})|([^])/gy;
const SHELL_ONLY = '|&;<>`';

/**
 * Splits a command line into argv by POSIX quoting rules, without expanding anything. Throws a `CommandLineError` for
 * an unclosed quote. It also throws for syntax that needs a shell, such as `|`, unless `shellSyntax` is `'text'`.
 */
export function splitWords(line: string, { shellSigns } = { shellSigns: 'errors' }): string[] {
  const strict = shellSigns === 'errors';
  const words: string[] = [];
  let word: string | undefined;
  for (const { 1: space, 2: single, 3: double, 4: escaped, 5: placeholder, 6: plain, index } of line.matchAll(
    PIECE,
  )) {
    if (space !== undefined) {
      if (
        strict &&
        space.includes('\n') &&
        (word ?? words[0]) !== undefined &&
        line.slice(index).trim() !== ''
      ) {
        throw new WordsError(
          '"run" is one command. End the line with \\ to continue it, or use "script" for several.',
        );
      }
      if (word !== undefined) words.push(word);
      word = undefined;
    } else if (plain === '"' || plain === "'") {
      throw new WordsError(`A ${plain} quote is never closed.`);
    } else if (
      strict &&
      plain !== undefined &&
      (SHELL_ONLY.includes(plain) || line.startsWith('$(', index))
    ) {
      const operator = /^(\$\(|[|&;<>]+|`)/.exec(line.slice(index))?.[0];
      throw new WordsError(
        `"run" does not use a shell, so ${operator} would not work. Use "script", or put it in quotes.`,
      );
    } else if (escaped !== '\n') {
      const unescaped = double?.replace(/\\([$`"\\])|\\\n/g, '$1');
      word = (word ?? '') + (single ?? unescaped ?? escaped ?? placeholder ?? plain);
    }
  }
  return word === undefined ? words : [...words, word];
}
