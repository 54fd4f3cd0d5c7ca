/** Rewrites shell scripts that another program filled in by text substitution, so that they use variables instead. */

type Context = 'plain' | 'substitution' | 'backticks' | 'single' | 'double' | 'comment' | 'heredoc';

/** A span of a script that the original program replaces with a value. */
export interface Placeholder {
  length: number;
  /** The shell variable that replaces the span, without `${` and `}`. */
  variable: string;
}

const SPLIT_NOTE =
  'An unquoted value is still split at white space, but its quotes, $, ; and | are now text and not shell syntax.';
const CODE_NOTE =
  'A value seems to be used where a program reads it as code: in $(( )), ${ }, eval, or the script of -c or -e. Restrict it with a "pattern".';
/** Matches the text before a placeholder if the placeholder's value would be evaluated as code. */
const READ_AS_CODE =
  /(\$\(\([^)]*|\$\{[^}]*|\beval\s[^\n]*|\b((ba|da|z|k)?sh|python[\d.]*|node|perl|ruby)\s+-\w*[ce]\s+('[^']*|"[^"]*)?)$/;

/** Quotes `text` as one shell word, unless it needs no quotes. */
export function shellQuoted(text: string): string {
  return /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/**
 * Replaces each placeholder with a shell variable, quoted to suit the surrounding syntax. A shell does not parse a
 * variable's value as code, so a wrong guess about that syntax can garble a value but cannot execute it.
 *
 * Returns the new script, with `notes` that say when the script behaves differently or a value may still be evaluated.
 * Returns `undefined` if a placeholder is in a quoted here-document, where variables are not expanded.
 */
export function withVariables(script: string, placeholderAt: (at: number) => Placeholder | undefined) {
  const open: Context[] = ['plain'];
  const notes = new Set<string>();
  let heredoc: { end: string; quoted: boolean } | undefined;
  let result = '';

  for (let at = 0; at < script.length;) {
    const context = open.at(-1) ?? 'plain';
    const placeholder = placeholderAt(at);
    if (placeholder) {
      const variable = `\${${placeholder.variable}}`;
      if (context === 'heredoc' && heredoc?.quoted) return undefined;
      if (!['single', 'double', 'comment', 'heredoc'].includes(context)) notes.add(SPLIT_NOTE);
      if (READ_AS_CODE.test(script.slice(Math.max(0, at - 500), at))) notes.add(CODE_NOTE);
      result += context === 'single' ? `'"${variable}"'` : variable;
      at += placeholder.length;
      continue;
    }

    const char = script.charAt(at);
    const isCode = context === 'plain' || context === 'substitution' || context === 'backticks';
    let taken = char;
    if (context === 'single' || context === 'comment') {
      if (char === (context === 'single' ? "'" : '\n')) open.pop();
      if (context === 'comment' && char === '\n') continue;
    } else if ((char === '\\' || char === '$') && placeholderAt(at + 1)) {
      // Escape the character, so that it does not combine with the `${` that follows.
      result += '\\';
    } else if (char === '\\') taken = script.slice(at, at + 2);
    else if (char === '\n' && heredoc) {
      const line = /^\n\t*(.*)/.exec(script.slice(at))?.[1];
      if (context === 'heredoc' && line === heredoc.end) {
        heredoc = undefined;
        open.pop();
      } else if (isCode) open.push('heredoc');
    } else if (context === 'heredoc' && heredoc?.quoted) taken = char;
    else if (script.startsWith('$(', at)) {
      taken = '$(';
      open.push('substitution');
    } else if (char === '`') {
      if (context === 'backticks') open.pop();
      else open.push('backticks');
    } else if (char === '"' && context !== 'heredoc') {
      if (context === 'double') open.pop();
      else open.push('double');
    } else if (isCode) {
      const start = /^<<-? *(['"\\]?)(\w+)['"]?/.exec(script.slice(at, at + 80));
      if (start && script[at - 1] !== '<') {
        taken = start[0];
        heredoc = { end: start[2] ?? '', quoted: start[1] !== '' };
      } else if (char === "'") open.push('single');
      else if (char === '#' && /^[\s;]?$/.test(script.charAt(at - 1))) open.push('comment');
      else if (char === '(' && context === 'substitution') open.push('substitution');
      else if (char === ')' && context === 'substitution') open.pop();
    }
    result += taken;
    at += taken.length;
  }
  return { script: result, notes };
}
