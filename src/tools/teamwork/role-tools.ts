import { z } from 'zod';
import { type Additions, isPolicysRole, promptsOf, rolesOf } from '../../calls/additions.ts';
import { fromStore } from '../../calls/recorder.ts';
import { redactRole } from '../../calls/redaction.ts';
import { Refusal } from '../../errors.ts';
import { NAME, quoted } from '../../policy/names.ts';
import { makeRole } from '../../policy/roles/made-roles.ts';
import { serverOf } from '../../policy/server-grants.ts';
import { ADDS, assertNoSecret, builtIn, CHANGES, READS, succeeded, textUpTo } from '../built-in.ts';

const MAX_PROMPT_BYTES = 16 * 1024;
const capabilities = z.array(z.string().min(1).max(64)).max(32).default([]);

export function roleTools(additions: Additions) {
  const { records } = additions;

  const list = builtIn({
    description:
      'List the roles that can work in this room. With capabilities, list only the roles that have at least one, best match first.',
    input: { capabilities },
    output: { roles: 'array' },
    annotations: READS,
    lane: 'control',
    async run({ capabilities: asked }, { caller: { policy, tenant }, redactor }) {
      const plain = (name: string) => policy.capabilityAliases.get(name.toLowerCase()) ?? name.toLowerCase();
      const wanted = [...new Set(asked.map(plain))];
      const roles = [...policy.roles.values(), ...(await additions.madeRoles(policy, tenant))]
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
          matches: wanted.filter((each) => profile.capabilities.map(plain).includes(each)),
        }))
        .filter(({ matches }) => wanted.length === 0 || matches.length > 0)
        .sort((a, b) => b.matches.length - a.matches.length);
      const lines = roles.map((role) =>
        `${role.name} [${role.capabilities.join(', ')}] ${role.description ?? ''}`.trim(),
      );
      return succeeded(lines.join('\n') || '[No role has these capabilities.]', { roles });
    },
  });

  const create = builtIn({
    description:
      'Add a role for your tenant, with a subset of your own tools. Tokens can use it immediately. It never has more access than your role.',
    input: {
      name: z.string().regex(NAME),
      tools: z.array(z.string().max(128)).max(500).describe('Tool names, or prefixes followed by *.'),
      description: z.string().max(1000).optional(),
      prompt: textUpTo(MAX_PROMPT_BYTES).optional(),
      capabilities,
      readOnly: z.boolean().default(false),
    },
    output: { name: 'string', tools: 'array' },
    annotations: ADDS,
    unaudited: ['prompt'],
    async run(wanted, { caller: { policy, role, tenant }, redactor }) {
      // Only upstream tool names need the check. Other tool names come from the policy, so they cannot be free text.
      assertNoSecret(redactor, 'the role’s name or tools', [wanted.name, wanted.tools.filter(serverOf)]);
      const made = makeRole(policy, role, {
        ...wanted,
        description: redactor.text(wanted.description),
        prompt: redactor.text(wanted.prompt),
        capabilities: wanted.capabilities.map((each) => redactor.text(each)),
      });
      if (isPolicysRole(policy, tenant, made.name))
        throw new Refusal(
          'edit_conflict',
          `Another room has a role ${quoted(made.name)}. Choose another name.`,
        );
      await fromStore(records.add(rolesOf(tenant), made.name, made));
      return succeeded(`The role ${made.name} has: ${made.tools.join(', ') || 'no tools'}.`, {
        name: made.name,
        tools: made.tools,
      });
    },
  });

  const remove = builtIn({
    description: 'Delete a role that was created from your role.',
    input: { name: z.string().max(64) },
    output: {},
    annotations: CHANGES,
    async run({ name }, { caller: { policy, role, tenant } }) {
      const [made] = await fromStore(records.all(rolesOf(tenant), [name]));
      // If the root role has left the policy, any role may delete this one, or its name would stay taken forever.
      if (!made || (made.root !== role.name && isPolicysRole(policy, tenant, made.root)))
        throw new Refusal('not_found', `No role ${quoted(name)} was created from your role.`);
      await fromStore(records.remove(rolesOf(tenant), name));
      return succeeded('Deleted.', {});
    },
  });

  const setPrompt = builtIn({
    description:
      'Set the user’s own instructions, which are added after the role’s in that user’s later sessions. Without text, remove them.',
    input: { text: textUpTo(MAX_PROMPT_BYTES).optional() },
    output: {},
    annotations: { ...CHANGES, idempotentHint: true },
    unaudited: ['text'],
    async run({ text }, { caller: { tenant, subject }, redactor }) {
      await fromStore<unknown>(
        text
          ? records.add(promptsOf(tenant), subject, redactor.text(text), true)
          : records.remove(promptsOf(tenant), subject),
      );
      return succeeded(text ? 'Set.' : 'Removed.', {});
    },
  });

  return { role_list: list, role_create: create, role_delete: remove, user_set_prompt: setPrompt };
}
