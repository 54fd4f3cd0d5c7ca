import { z } from 'zod';
import { NAME, NAME_RULE } from '../names.ts';
import { mapping, word } from './parts.ts';

const name = z.string().regex(NAME, `A name has ${NAME_RULE}.`);

export const hook = mapping({
  route: z
    .string()
    .regex(/^\/hooks(\/\w[\w.-]{0,62}){1,4}$/, 'Write a path such as /hooks/github.')
    .optional()
    .describe('The URL path. Defaults to /hooks/ followed by the webhook’s name.'),
  signature: z.enum(['github', 'slack', 'bearer']),
  secret: word,
  tenant: name,
  room: name,
  role: name,
  tool: z.string(),
  arguments: z.record(z.string(), z.unknown()).default({}),
});

export type HookEntry = z.output<typeof hook>;
