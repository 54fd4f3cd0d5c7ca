import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** A directory of `src` imports only from the rows below its own. */
const ROWS = [
  ['cli'],
  ['app'],
  ['http', 'importers', 'local'],
  ['mcp'],
  ['tools', 'webhooks', 'replicas'],
  ['calls'],
  ['rooms'],
  ['engines', 'egress', 'auth', 'secrets'],
  ['policy', 'store', 'telemetry'],
  ['wire'],
  ['util'],
];

const restrict = (files, regex, message, allowTypeImports = false) => ({
  files,
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      { patterns: [{ regex, message, allowTypeImports }] },
    ],
  },
});

/** The globs for files that are one, two and three directories below `src`. */
const DEPTHS = ['*', '*/*', '*/*/*'];

const layers = ROWS.flatMap((row, index) =>
  row.flatMap((directory) => {
    const barred = [...ROWS.slice(0, index + 1).flat(), 'roomd', 'console'].filter(
      (other) => other !== directory,
    );
    // The number of `../` tells a top-level directory from a subdirectory with the same name.
    return DEPTHS.map((glob, depth) =>
      restrict(
        [`src/${directory}/${glob}.ts`],
        `^(\\.\\./){${depth + 1}}(${barred.join('|')})/`,
        `${directory} may import only from the rows below it: see docs/internals/architecture.md.`,
      ),
    );
  }),
);

export default defineConfig(
  { ignores: ['dist', '.warroom', 'coverage/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**/*.ts'], extends: [typescript.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/no-non-null-assertion': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
  layers,
  restrict(['src/console/**'], '^(?!\\./)', 'The console is browser code, and speaks only to the admin API.'),
  restrict(
    ['src/roomd/**'],
    '^(?!node:|fastest-levenshtein$|\\./|\\.\\./(commands|files|limits|network|processes|system)/|(\\.\\./){1,2}wire/(?!replies|requester))',
    'roomd runs in any image: it imports only the standard library, one small bundled package, and the parts of wire that need no more.',
    true,
  ),
);
