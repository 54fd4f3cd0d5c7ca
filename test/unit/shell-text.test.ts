import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { withVariables } from '../../src/importers/shell-text.ts';
import { tempFolder } from '../support/fixtures.js';

const convert = (script) =>
  withVariables(script, (at) => (script.startsWith('@V', at) ? { length: 2, variable: 'V' } : undefined));

test.for([
  [`printf %s '<@V>'`, '<', '>'],
  [`printf %s "it's \\"@V"`, `it's "`, ''],
  [`printf %s "$(printf %s '@V' ")")"`, '', ')'],
  ['printf %s "`printf %s \'@V\'`."', '', '.'],
  [`# don't\nprintf %s "@V"`, '', ''],
  [`printf %s "$@V"`, '$', ''],
  [`cat <<END\nit's @V\nEND\nprintf %s '.'`, "it's ", '\n.'],
  [`cat <<'END'\n"\nEND\nprintf %s '@V'`, '"\n', ''],
])('any value stays text in %j', ([script, before, after]) => {
  const cwd = tempFolder();
  const signs = fc.string({ unit: fc.constantFrom(...`'"\\$\`(){};|& a*`), minLength: 1 });
  const run = (V) =>
    execFileSync('sh', ['-c', convert(script).script], {
      cwd,
      env: { V, PATH: process.env.PATH },
      encoding: 'utf8',
    });
  fc.assert(
    fc.property(signs, (value) => expect(run(value)).toBe(before + value + after) && true),
    { numRuns: 15 },
  );
});

test('it tells an unquoted value, and gives up on a quoted here-document', () => {
  expect([convert('ls @V').unquoted.size, convert('ls "@V"').unquoted.size]).toEqual([1, 0]);
  expect(convert("cat <<'E'\n@V\nE")).toBeUndefined();
});
