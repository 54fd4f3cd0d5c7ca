import { defineConfig } from 'vitest/config';

// No test asserts a speed. The limits are there to end a hang, and are wide enough for a loaded machine.
const patience = {
  testTimeout: 180_000,
  hookTimeout: 180_000,
  expect: { poll: { timeout: 90_000, interval: 100 } },
};

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      { test: { name: 'unit', include: ['test/unit/*.test.ts'], ...patience } },
      {
        test: {
          name: 'integration',
          include: ['test/integration/*.test.ts'],
          globalSetup: 'test/support/global-setup.js',
          // These depend on a real engine and, for packing, a registry. The report marks each test that ran twice.
          retry: process.env.CI ? 1 : 0,
          ...patience,
        },
      },
    ],
  },
});
