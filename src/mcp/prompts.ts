import {
  type GetPromptRequest,
  type GetPromptResult,
  type Prompt,
  ProtocolError,
  ProtocolErrorCode,
} from '@modelcontextprotocol/server';
import { redactContent } from '../calls/redaction.ts';
import { getErrorMessage } from '../errors.ts';
import { quoteForMessage } from '../util/message-text.ts';
import type { StaticResource, Role } from '../policy/policy.ts';
import type { Redactor } from '../secrets/redactor.ts';
import { renderPromptWithArguments } from '../tools/prompt-tool.ts';

const PLATFORM_INSTRUCTIONS =
  'These tools run in your war room: a container whose files are in /workspace. ' +
  'Paths start there. A command that takes long answers "running" with an operationId: pass it to operation_wait.';

/** The name of the prompt that repeats the server instructions, for clients that do not show those to their model. */
const ROLE_PROMPT_NAME = 'role';

/** Builds the server instructions: Warroom's own text, then the role's prompt, then the user's prompt. */
export function buildInstructions(
  { description, prompt, spaces }: Role,
  userPrompt: string | undefined,
): string {
  const spaceNotes = spaces.map((kind) => `/spaces/${kind} is kept for your ${kind}, in every room.`);
  const platform = [PLATFORM_INSTRUCTIONS, ...spaceNotes, description && `Your role: ${description}`]
    .filter(Boolean)
    .join('\n');
  return [platform, prompt, userPrompt].filter(Boolean).join('\n\n');
}

/**
 * Returns the built-in `role` prompt. Returns `undefined` if the role has neither a prompt nor a profile, or if the
 * policy gives it another prompt with that name.
 */
function buildRolePrompt({ name, description, prompt, prompts, profile }: Role): Prompt | undefined {
  const hasContent =
    prompt ??
    Object.values(profile)
      .flat()
      .some((each) => each !== undefined);
  return hasContent && !prompts.has(ROLE_PROMPT_NAME)
    ? { name: ROLE_PROMPT_NAME, description, _meta: { 'warroom/role': { name, ...profile } } }
    : undefined;
}

export function listPrompts(role: Role): Prompt[] {
  const policyPrompts = [...role.prompts.values()].map(
    ({ name, description, arguments: promptArguments }) => ({
      name,
      description,
      arguments: promptArguments.map((each) => ({ ...each, suggestions: undefined })),
    }),
  );
  return [buildRolePrompt(role) ?? [], policyPrompts].flat();
}

function toPromptMessage(
  { uri, mimeType, content }: StaticResource,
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
  const toTextMessages = (text: string) => [{ role: 'user', content: { type: 'text', text } } as const];
  const { description, _meta } = (name === ROLE_PROMPT_NAME && buildRolePrompt(role)) || {};
  if (_meta) return { description, _meta, messages: toTextMessages(instructions) };
  const prompt = role.prompts.get(name);
  try {
    if (!prompt) throw new Error(`Unknown prompt: ${quoteForMessage(name)}`);
    return {
      description: prompt.description,
      messages: [
        ...prompt.attachedResources.map((each) => toPromptMessage(each, redactor)),
        ...toTextMessages(redactor.redactText(renderPromptWithArguments(prompt, values, true))),
      ],
    };
  } catch (error) {
    throw new ProtocolError(
      ProtocolErrorCode.InvalidParams,
      redactor.redactErrorMessage(getErrorMessage(error), [name, values]),
    );
  }
}
