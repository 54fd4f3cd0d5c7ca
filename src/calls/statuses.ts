export const STATUSES = [
  'succeeded',
  'failed',
  'timed_out',
  'cancelled',
  'out_of_memory',
  'lost',
  'running',
  'refused',
] as const;
export type Status = (typeof STATUSES)[number];
