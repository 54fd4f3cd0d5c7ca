/** Rewrites shell scripts that another program filled in by text substitution, so that they use variables instead. */

type QuotingContext = 'plain' | 'substitution' | 'backticks' | 'single' | 'double' | 'comment' | 'heredoc';

/** A span of a script that the original program replaces with a value. */
export interface ScriptPlaceholder {
  length: number;
  /** The shell variable that replaces the span, without `${` and `}`. */
  variable: string;
}

const WORD_SPLITTING_NOTE =
  'An unquoted value is still split at white space, but its quotes, $, ; and | are now text and not shell syntax.';
const EVALUATED_VALUE_NOTE =
  'A value seems to be used where a program reads it as code: in $(( )), ${ }, eval, or the script of -c or -e. Restrict it with a "pattern".';
/** Matches the text before a placeholder if the placeholder's value would be evaluated as code. */
const EVALUATED_POSITION =
  /(\$\(\([^)]*|\$\{[^}]*|\beval\s[^\n]*|\b((ba|da|z|k)?sh|python[\d.]*|node|perl|ruby)\s+-\w*[ce]\s+('[^']*|"[^"]*)?)$/;

/** Quotes `text` as one shell word, unless it needs no quotes. */
export function quoteShellWord(text: string): string {
  return /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/**
 * Replaces each placeholder with a shell variable, quoted to suit the surrounding syntax. A shell does not parse a
 * variable's value as code, so a wrong guess about that syntax can garble a value but cannot execute it.
 *
 * Returns the new script, with `notes` that say when the script behaves differently or a value may still be evaluated.
 * Returns `undefined` if a placeholder is in a quoted here-document, where variables are not expanded.
 */
export function replacePlaceholdersWithVariables(
  script: string,
  matchPlaceholder: (index: number) => ScriptPlaceholder | undefined,
) {
  const contextStack: QuotingContext[] = ['plain'];
  const notes = new Set<string>();
  let heredoc: { delimiter: string; isQuoted: boolean } | undefined;
  let result = '';

  for (let index = 0; index < script.length;) {
    const context = contextStack.at(-1) ?? 'plain';
    const placeholder = matchPlaceholder(index);
    if (placeholder) {
      const variable = `\${${placeholder.variable}}`;
      if (context === 'heredoc' && heredoc?.isQuoted) return undefined;
      if (!['single', 'double', 'comment', 'heredoc'].includes(context)) notes.add(WORD_SPLITTING_NOTE);
      if (EVALUATED_POSITION.test(script.slice(Math.max(0, index - 500), index)))
        notes.add(EVALUATED_VALUE_NOTE);
      result += context === 'single' ? `'"${variable}"'` : variable;
      index += placeholder.length;
      continue;
    }

    const char = script.charAt(index);
    const isCode = context === 'plain' || context === 'substitution' || context === 'backticks';
    let consumed = char;
    if (context === 'single' || context === 'comment') {
      if (char === (context === 'single' ? "'" : '\n')) contextStack.pop();
      if (context === 'comment' && char === '\n') continue;
    } else if ((char === '\\' || char === '$') && matchPlaceholder(index + 1)) {
      // Escape the character, so that it does not combine with the `${` that follows.
      result += '\\';
    } else if (char === '\\') consumed = script.slice(index, index + 2);
    else if (char === '\n' && heredoc) {
      const line = /^\n\t*(.*)/.exec(script.slice(index))?.[1];
      if (context === 'heredoc' && line === heredoc.delimiter) {
        heredoc = undefined;
        contextStack.pop();
      } else if (isCode) contextStack.push('heredoc');
    } else if (context === 'heredoc' && heredoc?.isQuoted) consumed = char;
    else if (script.startsWith('$(', index)) {
      consumed = '$(';
      contextStack.push('substitution');
    } else if (char === '`') {
      if (context === 'backticks') contextStack.pop();
      else contextStack.push('backticks');
    } else if (char === '"' && context !== 'heredoc') {
      if (context === 'double') contextStack.pop();
      else contextStack.push('double');
    } else if (isCode) {
      const heredocStart = /^<<-? *(['"\\]?)(\w+)['"]?/.exec(script.slice(index, index + 80));
      if (heredocStart && script[index - 1] !== '<') {
        consumed = heredocStart[0];
        heredoc = { delimiter: heredocStart[2] ?? '', isQuoted: heredocStart[1] !== '' };
      } else if (char === "'") contextStack.push('single');
      else if (char === '#' && /^[\s;]?$/.test(script.charAt(index - 1))) contextStack.push('comment');
      else if (char === '(' && context === 'substitution') contextStack.push('substitution');
      else if (char === ')' && context === 'substitution') contextStack.pop();
    }
    result += consumed;
    index += consumed.length;
  }
  return { script: result, notes };
}
