import { z } from 'zod';
import {
  DAY_MS,
  durationBetween,
  strictMapping,
  globListSchema,
  scalarTextSchema,
} from './building-blocks.ts';

export const workspaceModeSchema = z.enum(['read-write', 'read-only']);
const nameListSchema = z.array(z.string().min(1).max(256)).default([]);

export const ROLE_KEYS = {
  description: z.string().optional(),
  extends: z
    .string()
    .optional()
    .describe('The role to inherit from. The role’s own name means its definition in the layer below.'),
  tools: globListSchema
    .optional()
    .describe('The allowed tools, as names or globs. Everything else is denied.'),
  deny: globListSchema.default([]),
  bundles: globListSchema
    .default([])
    .describe('Bundles whose tools are granted but not shown in the tool list.'),
  prompts: globListSchema.default([]),
  resources: globListSchema.default([]),
  repositories: globListSchema.default([]).describe('Repositories to clone into a new workspace.'),
  mcp_refs: nameListSchema.describe('MCP servers. The role is granted all of their tools.'),
  sandbox: z.string().optional(),
  workspace: workspaceModeSchema.optional(),
  spaces: z
    .array(z.enum(['user', 'role']))
    .default([])
    .describe('Directories under /spaces that outlive the room.'),
  prompt: z.string().optional(),
  skill_refs: nameListSchema,
  capabilities: nameListSchema,
  quality_gates: nameListSchema.describe('The role’s gates. room_run_gates runs each one that names a tool.'),
  model: scalarTextSchema.optional().describe('A hint for the client. Warroom does not run a model.'),
  timeout: durationBetween(0, 365 * DAY_MS)
    .optional()
    .describe('A hint for the client. Warroom does not enforce it.'),
};

export const roleSchema = strictMapping(ROLE_KEYS).refine((entry) => entry.tools ?? entry.extends, {
  path: ['tools'],
  error: 'This key is required. Add it.',
});

export type RoleEntry = z.output<typeof roleSchema>;
