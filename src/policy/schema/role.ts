import { z } from 'zod';
import { DAY, duration, mapping, patterns, word } from './parts.ts';

export const workspace = z.enum(['read-write', 'read-only']);
const labels = z.array(z.string().min(1).max(256)).default([]);

export const ROLE_KEYS = {
  description: z.string().optional(),
  extends: z
    .string()
    .optional()
    .describe('The role to inherit from. The role’s own name means its definition in the layer below.'),
  tools: patterns.optional().describe('The allowed tools, as names or globs. Everything else is denied.'),
  deny: patterns.default([]),
  bundles: patterns.default([]).describe('Bundles whose tools are granted but not shown in the tool list.'),
  prompts: patterns.default([]),
  resources: patterns.default([]),
  repositories: patterns.default([]).describe('Repositories to clone into a new workspace.'),
  mcp_refs: labels.describe('MCP servers. The role is granted all of their tools.'),
  sandbox: z.string().optional(),
  workspace: workspace.optional(),
  spaces: z
    .array(z.enum(['user', 'role']))
    .default([])
    .describe('Directories under /spaces that outlive the room.'),
  prompt: z.string().optional(),
  skill_refs: labels,
  capabilities: labels,
  quality_gates: labels.describe('The role’s gates. room_run_gates runs each one that names a tool.'),
  model: word.optional().describe('A hint for the client. Warroom does not run a model.'),
  timeout: duration(0, 365 * DAY)
    .optional()
    .describe('A hint for the client. Warroom does not enforce it.'),
};

export const role = mapping(ROLE_KEYS).refine((entry) => entry.tools ?? entry.extends, {
  path: ['tools'],
  error: 'This key is required. Add it.',
});

export type RoleEntry = z.output<typeof role>;
