import { z } from 'zod';
import {
  type RuntimeDefinitions,
  isPolicyRole,
  promptScope,
  roleScope,
} from '../../calls/runtime-definitions.ts';
import { refuseOnStoreError } from '../../calls/audit/audit-writer.ts';
import { redactRole } from '../../calls/redaction.ts';
import { Refusal } from '../../errors.ts';
import { NAME_PATTERN } from '../../policy/name-pattern.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import { createDynamicRole } from '../../policy/roles/dynamic-role.ts';
import { parseServerName } from '../../policy/roles/server-grants.ts';
import {
  ADDITIVE_HINTS,
  assertNoSecret,
  defineBuiltInTool,
  DESTRUCTIVE_HINTS,
  READ_ONLY_HINTS,
  successResult,
  boundedTextSchema,
} from '../define-tool.ts';

const MAX_PROMPT_BYTES = 16 * 1024;
const capabilitiesSchema = z.array(z.string().min(1).max(64)).max(32).default([]);

export function createRoleTools(definitions: RuntimeDefinitions) {
  const { store } = definitions;

  const listTool = defineBuiltInTool({
    description:
      'List the roles that can work in this room. With capabilities, list only the roles that have at least one, best match first.',
    input: { capabilities: capabilitiesSchema },
    output: { roles: 'array' },
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    async run({ capabilities: requested }, { caller: { policy, tenant }, redactor }) {
      const normalizeCapability = (name: string) =>
        policy.capabilityAliases.get(name.toLowerCase()) ?? name.toLowerCase();
      const requestedCapabilities = [...new Set(requested.map(normalizeCapability))];
      const roles = [...policy.roles.values(), ...(await definitions.listDynamicRoles(policy, tenant))]
        .map((role) => redactRole(role, redactor))
        .map(({ name, description, profile, root, readOnly, skills }) => ({
          ...{
            name,
            description,
            ...profile,
            skills: skills.map((skill) => skill.name),
            readOnly,
            madeFrom: root,
          },
          matches: requestedCapabilities.filter((each) =>
            profile.capabilities.map(normalizeCapability).includes(each),
          ),
        }))
        .filter(({ matches }) => requestedCapabilities.length === 0 || matches.length > 0)
        .sort((a, b) => b.matches.length - a.matches.length);
      const lines = roles.map((role) =>
        `${role.name} [${role.capabilities.join(', ')}] ${role.description ?? ''}`.trim(),
      );
      return successResult(lines.join('\n') || '[No role has these capabilities.]', { roles });
    },
  });

  const createTool = defineBuiltInTool({
    description:
      'Add a role for your tenant, with a subset of your own tools. Tokens can use it immediately. It never has more access than your role.',
    input: {
      name: z.string().regex(NAME_PATTERN),
      tools: z.array(z.string().max(128)).max(500).describe('Tool names, or prefixes followed by *.'),
      description: z.string().max(1000).optional(),
      prompt: boundedTextSchema(MAX_PROMPT_BYTES).optional(),
      capabilities: capabilitiesSchema,
      readOnly: z.boolean().default(false),
    },
    output: { name: 'string', tools: 'array' },
    annotations: ADDITIVE_HINTS,
    unauditedArgs: ['prompt'],
    async run(args, { caller: { policy, role, tenant }, redactor }) {
      // Only upstream tool names need the check. Other tool names come from the policy, so they cannot be free text.
      assertNoSecret(redactor, 'the role’s name or tools', [args.name, args.tools.filter(parseServerName)]);
      const dynamicRole = createDynamicRole(policy, role, {
        ...args,
        description: redactor.redactText(args.description),
        prompt: redactor.redactText(args.prompt),
        capabilities: args.capabilities.map((each) => redactor.redactText(each)),
      });
      if (isPolicyRole(policy, tenant, dynamicRole.name))
        throw new Refusal(
          'edit_conflict',
          `Another room has a role ${quoteForMessage(dynamicRole.name)}. Choose another name.`,
        );
      await refuseOnStoreError(store.add(roleScope(tenant), dynamicRole.name, dynamicRole));
      return successResult(
        `The role ${dynamicRole.name} has: ${dynamicRole.tools.join(', ') || 'no tools'}.`,
        {
          name: dynamicRole.name,
          tools: dynamicRole.tools,
        },
      );
    },
  });

  const deleteTool = defineBuiltInTool({
    description: 'Delete a role that was created from your role.',
    input: { name: z.string().max(64) },
    output: {},
    annotations: DESTRUCTIVE_HINTS,
    async run({ name }, { caller: { policy, role, tenant } }) {
      const [dynamicRole] = await refuseOnStoreError(store.list(roleScope(tenant), [name]));
      // If the root role has left the policy, any role may delete this one, or its name would stay taken forever.
      if (!dynamicRole || (dynamicRole.root !== role.name && isPolicyRole(policy, tenant, dynamicRole.root)))
        throw new Refusal('not_found', `No role ${quoteForMessage(name)} was created from your role.`);
      await refuseOnStoreError(store.remove(roleScope(tenant), name));
      return successResult('Deleted.', {});
    },
  });

  const setPromptTool = defineBuiltInTool({
    description:
      'Set the user’s own instructions, which are added after the role’s in that user’s later sessions. Without text, remove them.',
    input: { text: boundedTextSchema(MAX_PROMPT_BYTES).optional() },
    output: {},
    annotations: { ...DESTRUCTIVE_HINTS, idempotentHint: true },
    unauditedArgs: ['text'],
    async run({ text }, { caller: { tenant, subject }, redactor }) {
      await refuseOnStoreError<unknown>(
        text
          ? store.add(promptScope(tenant), subject, redactor.redactText(text), true)
          : store.remove(promptScope(tenant), subject),
      );
      return successResult(text ? 'Set.' : 'Removed.', {});
    },
  });

  return {
    role_list: listTool,
    role_create: createTool,
    role_delete: deleteTool,
    user_set_prompt: setPromptTool,
  };
}
