/**
 * Redacts the fields of results and messages that hold text from outside Warroom. Keys, enums, ids and times are left
 * alone.
 */
import type { StaticResource, Role } from '../policy/policy.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { ChannelPost } from '../store/table-stores/channel-store.ts';
import type { OperationResult } from './result.ts';

/**
 * Keys that MCP and JSON Schema define, which must never be redacted. Only those long enough to contain a secret are
 * listed.
 */
const PROTOCOL_KEYS = new Set(
  `mimeType resource description annotations audience priority lastModified inputSchema outputSchema readOnlyHint
  destructiveHint idempotentHint openWorldHint $schema $anchor $comment definitions properties patternProperties
  additionalProperties unevaluatedProperties propertyNames required dependentRequired dependentSchemas minProperties
  maxProperties prefixItems additionalItems unevaluatedItems contains minItems maxItems uniqueItems minLength maxLength
  pattern format minimum maximum exclusiveMinimum exclusiveMaximum multipleOf default examples deprecated readOnly
  writeOnly contentEncoding contentMediaType`.split(/\s+/),
);
const PROTOCOL_ENUMS = new Map([
  ['type', ['resource', 'resource_link', 'object', 'string', 'number', 'integer', 'boolean']],
  ['audience', ['assistant']],
]);
const BUILT_IN_POST_TYPES = ['message', 'status', 'hook'];

function redactProtocolValue(value: unknown, key: string, redactor: Redactor): unknown {
  if (key === '_meta') return redactor.redactJson(value);
  if (typeof value === 'string')
    return PROTOCOL_ENUMS.get(key)?.includes(value) ? value : redactor.redactText(value);
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((each) => redactProtocolValue(each, key, redactor));
  return Object.fromEntries(
    Object.entries(value).map(([name, each]) => [
      PROTOCOL_KEYS.has(name) ? name : redactor.redactText(name),
      redactProtocolValue(each, name, redactor),
    ]),
  );
}

/**
 * Redacts content blocks or tool definitions from a room or an upstream server. They stay valid MCP whatever the
 * secrets are.
 */
export function redactMcp<Value>(value: Value, redactor: Redactor): Value {
  // The cast is safe: only the text of strings changes.
  return redactor.getEncodings().length === 0 ? value : (redactProtocolValue(value, '', redactor) as Value);
}

/**
 * Redacts a result's text. The output was already redacted as bytes, but terminal escape codes may have split a
 * secret there, and a secret may have been added since.
 */
export function redactOperation(result: OperationResult, redactor: Redactor): OperationResult {
  const { stdout, stderr, message, alerts } = result;
  return {
    ...result,
    stdout: redactor.redactText(stdout),
    stderr: redactor.redactText(stderr),
    ...(message && { message: redactor.redactText(message) }),
    ...(alerts && { alerts: alerts.map((alert) => ({ ...alert, line: redactor.redactText(alert.line) })) }),
  };
}

/** Redacts a role for display. An agent may have written its texts before one of their words became a secret. */
export function redactRole(role: Role, redactor: Redactor): Role {
  const capabilities = role.profile.capabilities.map((each) => redactor.redactText(each));
  const [description, prompt] = [redactor.redactText(role.description), redactor.redactText(role.prompt)];
  return { ...role, description, prompt, profile: { ...role.profile, capabilities } };
}

/** Redacts a file that is part of the policy, such as a skill's. */
export function redactContent(
  content: StaticResource['content'],
  redactor: Redactor,
): StaticResource['content'] {
  return 'text' in content ? { text: redactor.redactText(content.text) } : content;
}

/** Redacts a channel message. Its author and role come from the token, so they are left alone. */
export function redactPost<Message extends ChannelPost>(post: Message, redactor: Redactor): Message {
  const { type, to, text, state } = post;
  return {
    ...post,
    type: BUILT_IN_POST_TYPES.includes(type) ? type : redactor.redactText(type),
    text: redactor.redactText(text),
    ...(to && { to: redactor.redactText(to) }),
    ...(state && { state: redactor.redactText(state) }),
  };
}
