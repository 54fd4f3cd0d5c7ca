import {
  type GetPromptRequest,
  type GetPromptResult,
  type Prompt,
  ProtocolError,
  ProtocolErrorCode,
} from '@modelcontextprotocol/server';
import { redactContent } from '../calls/redaction.ts';
import { messageOf } from '../errors.ts';
import { quoted } from '../policy/names.ts';
import type { Resource, Role } from '../policy/policy.ts';
import type { Redactor } from '../secrets/redactor.ts';
import { promptText } from '../tools/prompt-tool.ts';

const PLATFORM =
  'These tools run in your war room: a container whose files are in /workspace. ' +
  'Paths start there. A command that takes long answers "running" with an operationId: pass it to operation_wait.';

/** The name of the prompt that repeats the server instructions, for clients that do not show those to their model. */
const ROLE_PROMPT = 'role';

/** Builds the server instructions: Warroom's own text, then the role's prompt, then the user's prompt. */
export function instructionsFor({ description, prompt, spaces }: Role, own: string | undefined): string {
  const kept = spaces.map((kind) => `/spaces/${kind} is kept for your ${kind}, in every room.`);
  const platform = [PLATFORM, ...kept, description && `Your role: ${description}`].filter(Boolean).join('\n');
  return [platform, prompt, own].filter(Boolean).join('\n\n');
}

/**
 * Returns the built-in `role` prompt. Returns `undefined` if the role has neither a prompt nor a profile, or if the
 * policy gives it another prompt with that name.
 */
function rolePrompt({ name, description, prompt, prompts, profile }: Role): Prompt | undefined {
  const saysAnything =
    prompt ??
    Object.values(profile)
      .flat()
      .some((each) => each !== undefined);
  return saysAnything && !prompts.has(ROLE_PROMPT)
    ? { name: ROLE_PROMPT, description, _meta: { 'warroom/role': { name, ...profile } } }
    : undefined;
}

export function listPrompts(role: Role): Prompt[] {
  const own = [...role.prompts.values()].map(({ name, description, arguments: all }) => ({
    name,
    description,
    arguments: all.map((each) => ({ ...each, suggestions: undefined })),
  }));
  return [rolePrompt(role) ?? [], own].flat();
}

function messageFor(
  { uri, mimeType, content }: Resource,
  redactor: Redactor,
): GetPromptResult['messages'][number] {
  const type = (['image', 'audio'] as const).find((each) => mimeType.startsWith(`${each}/`));
  return {
    role: 'user',
    content:
      type && 'blob' in content
        ? { type, mimeType, data: content.blob }
        : { type: 'resource', resource: { uri, mimeType, ...redactContent(content, redactor) } },
  };
}

/** Handles `prompts/get`. Throws the same `ProtocolError` whether a prompt does not exist or is not granted. */
export function getPrompt(
  role: Role,
  instructions: string,
  { name, arguments: values = {} }: GetPromptRequest['params'],
  redactor: Redactor,
): GetPromptResult {
  const messagesOf = (text: string) => [{ role: 'user', content: { type: 'text', text } } as const];
  const { description, _meta } = (name === ROLE_PROMPT && rolePrompt(role)) || {};
  if (_meta) return { description, _meta, messages: messagesOf(instructions) };
  const prompt = role.prompts.get(name);
  try {
    if (!prompt) throw new Error(`Unknown prompt: ${quoted(name)}`);
    return {
      description: prompt.description,
      messages: [
        ...prompt.attached.map((each) => messageFor(each, redactor)),
        ...messagesOf(redactor.text(promptText(prompt, values, true))),
      ],
    };
  } catch (error) {
    throw new ProtocolError(
      ProtocolErrorCode.InvalidParams,
      redactor.message(messageOf(error), [name, values]),
    );
  }
}
