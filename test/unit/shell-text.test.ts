import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { replacePlaceholdersWithVariables } from '../../src/importers/shell-script.ts';
import { createTempDirectory } from '../support/fixtures.js';

const convert = (script) =>
  replacePlaceholdersWithVariables(script, (at) =>
    script.startsWith('@V', at) ? { length: 2, variable: 'V' } : undefined,
  );

test.for([
  [`printf %s '<@V>'`, '<', '>'],
  [`printf %s "it's \\"@V"`, `it's "`, ''],
  [`printf %s "$(printf %s '@V' ")")"`, '', ')'],
  ['printf %s "`printf %s \'@V\'`."', '', '.'],
  [`# don't\nprintf %s "@V"`, '', ''],
  [`printf %s "$@V"`, '$', ''],
  [`cat <<END\nit's @V\nEND\nprintf %s '.'`, "it's ", '\n.'],
  [`cat <<'END'\n"\nEND\nprintf %s '@V'`, '"\n', ''],
])('the shell never interprets the substituted value in %j', ([script, before, after]) => {
  const cwd = createTempDirectory();
  const shellMetacharacters = fc.string({ unit: fc.constantFrom(...`'"\\$\`(){};|& a*`), minLength: 1 });
  const run = (V) =>
    execFileSync('sh', ['-c', convert(script).script], {
      cwd,
      env: { V, PATH: process.env.PATH },
      encoding: 'utf8',
    });
  fc.assert(
    fc.property(shellMetacharacters, (value) => expect(run(value)).toBe(before + value + after) && true),
    { numRuns: 15 },
  );
});

const getNotes = (script) => [...convert(script).notes].join();

test('an unquoted value gets a note about word splitting, and a quoted one does not', () => {
  expect(getNotes('ls @V')).toContain('split at white space');
  expect(getNotes('ls "@V"')).toBe('');
});

test.for(['echo $((@V + 1))', `python3 -c "print('@V')"`, `find . -exec sh -c 'grep @V $0' {} +`])(
  'the value in %j gets a note that it is read as code',
  (script) => {
    expect(getNotes(script)).toContain('reads it as code');
  },
);

test('a script with a value in a quoted here-document cannot be converted', () => {
  expect(convert("cat <<'E'\n@V\nE")).toBeUndefined();
});
