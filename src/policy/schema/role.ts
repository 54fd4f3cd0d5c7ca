import { z } from 'zod';
import { DAY, duration, mapping, patterns, word } from './parts.ts';

export const workspace = z.enum(['read-write', 'read-only']);
const labels = z.array(z.string().min(1).max(256)).default([]);

export const ROLE_KEYS = {
  description: z.string().optional(),
  extends: z.string().optional().describe('Another role, or under its own name the one in the layer below.'),
  tools: patterns.optional().describe('Names or globs. Everything else is denied.'),
  deny: patterns.default([]),
  bundles: patterns.default([]).describe('Grants their tools, and keeps them out of the list.'),
  prompts: patterns.default([]),
  resources: patterns.default([]),
  repositories: patterns.default([]).describe('Cloned into a new workspace.'),
  mcp_refs: labels.describe('Servers, all of whose tools it has.'),
  sandbox: z.string().optional(),
  workspace: workspace.optional(),
  spaces: z
    .array(z.enum(['user', 'role']))
    .default([])
    .describe('Folders under /spaces that outlive the room.'),
  prompt: z.string().optional(),
  skill_refs: labels,
  capabilities: labels,
  quality_gates: labels.describe('room_run_gates runs those that name tools.'),
  model: word.optional().describe('For the client. Warroom runs no model.'),
  timeout: duration(0, 365 * DAY)
    .optional()
    .describe('For the client.'),
};

export const role = mapping(ROLE_KEYS).refine((entry) => entry.tools ?? entry.extends, {
  path: ['tools'],
  error: 'This key is required. Add it.',
});

export type RoleEntry = z.output<typeof role>;
