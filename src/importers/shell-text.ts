/** Shell scripts into which another program pasted values. */

type Context = 'plain' | 'substitution' | 'backticks' | 'single' | 'double' | 'comment' | 'heredoc';

export interface Placeholder {
  length: number;
  /** What goes between `${` and `}`. */
  variable: string;
}

const SPLIT_NOTE =
  'An unquoted value is still split at white space, but its quotes, $, ; and | are now text and not shell syntax.';
const CODE_NOTE =
  'A value seems to stand where a program reads it as code: in $(( )), ${ }, eval, or the script of -c or -e. Give it a "pattern".';
const READ_AS_CODE =
  /(\$\(\([^)]*|\$\{[^}]*|\beval\s[^\n]*|\b((ba|da|z|k)?sh|python[\d.]*|node|perl|ruby)\s+-\w*[ce]\s+('[^']*|"[^"]*)?)$/;

export function shellQuoted(text: string): string {
  return /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/**
 * Puts a variable in the place of each placeholder, quoted as its surroundings are. A shell never reads
 * a variable's value as code, so a wrong guess about those surroundings can garble a value and not run it.
 * `notes` say where that changes what the script does, or is not enough.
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
    } else if ((char === '\\' || char === '$') && placeholderAt(at + 1)) result += '\\';
    else if (char === '\\') taken = script.slice(at, at + 2);
    else if (char === '\n' && heredoc) {
      const line = /^\n\t*(.*)/.exec(script.slice(at))?.[1];
      if (context === 'heredoc' && line === heredoc.end) [heredoc] = [undefined, open.pop()];
      else if (isCode) open.push('heredoc');
    } else if (context === 'heredoc' && heredoc?.quoted) taken = char;
    else if (script.startsWith('$(', at)) [taken] = ['$(', open.push('substitution')];
    else if (char === '`') void (context === 'backticks' ? open.pop() : open.push('backticks'));
    else if (char === '"' && context !== 'heredoc')
      void (context === 'double' ? open.pop() : open.push('double'));
    else if (isCode) {
      const start = /^<<-? *(['"\\]?)(\w+)['"]?/.exec(script.slice(at, at + 80));
      if (start && script[at - 1] !== '<')
        [taken, heredoc] = [start[0], { end: start[2] ?? '', quoted: start[1] !== '' }];
      else if (char === "'") open.push('single');
      else if (char === '#' && /^[\s;]?$/.test(script.charAt(at - 1))) open.push('comment');
      else if (char === '(' && context === 'substitution') open.push('substitution');
      else if (char === ')' && context === 'substitution') open.pop();
    }
    result += taken;
    at += taken.length;
  }
  return { script: result, notes };
}
