import { z } from 'zod';
import { NAME_PATTERN, NAME_RULE } from '../name-pattern.ts';
import { strictMapping, scalarTextSchema } from './building-blocks.ts';

const nameSchema = z.string().regex(NAME_PATTERN, `A name has ${NAME_RULE}.`);

export const webhookSchema = strictMapping({
  route: z
    .string()
    .regex(/^\/hooks(\/\w[\w.-]{0,62}){1,4}$/, 'Write a path such as /hooks/github.')
    .optional()
    .describe('The URL path. Defaults to /hooks/ followed by the webhook’s name.'),
  signature: z.enum(['github', 'slack', 'bearer']),
  secret: scalarTextSchema,
  tenant: nameSchema,
  room: nameSchema,
  role: nameSchema,
  tool: z.string(),
  arguments: z.record(z.string(), z.unknown()).default({}),
});

export type WebhookEntry = z.output<typeof webhookSchema>;
