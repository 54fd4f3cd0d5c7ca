// vitest ends its workers without running their exit handlers.
import { afterAll } from 'vitest';
import { saveCounts } from './save-counts.js';

afterAll(() => saveCounts());
