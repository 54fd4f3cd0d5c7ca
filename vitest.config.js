import { defineConfig } from 'vitest/config';

// No test asserts a speed. These timeouts only end a hang, and are long enough for a loaded machine.
const timeouts = {
  testTimeout: 180_000,
  hookTimeout: 180_000,
  expect: { poll: { timeout: 90_000, interval: 100 } },
};

// `npm run coverage` sets this variable.
const withCoverage = Boolean(process.env.WARROOM_COVERAGE);
const plugins = withCoverage ? [(await import('./scripts/coverage/instrument.js')).vitePlugin] : [];
const setupFiles = withCoverage ? ['scripts/coverage/vitest-setup.js'] : [];

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      { plugins, test: { name: 'unit', include: ['test/unit/*.test.ts'], setupFiles, ...timeouts } },
      {
        plugins,
        test: {
          name: 'integration',
          setupFiles,
          include: ['test/integration/*.test.ts'],
          globalSetup: 'test/support/global-setup.js',
          // These depend on a real engine and, for packing, a registry. The report marks each test that ran twice.
          retry: process.env.CI ? 1 : 0,
          ...timeouts,
        },
      },
    ],
  },
});
