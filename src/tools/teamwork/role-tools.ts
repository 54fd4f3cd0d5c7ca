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
      'List the roles that can work in this room. With capabilities, only those that have any, the best match first.',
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
      'Add a role for your tenant, with some of your own tools. A token can name it at once. It never has more than your role has.',
    input: {
      name: z.string().regex(NAME),
      tools: z.array(z.string().max(128)).max(500).describe('Names, or the start of some with a * after it.'),
      description: z.string().max(1000).optional(),
      prompt: textUpTo(MAX_PROMPT_BYTES).optional(),
      capabilities,
      readOnly: z.boolean().default(false),
    },
    output: { name: 'string', tools: 'array' },
    annotations: ADDS,
    unaudited: ['prompt'],
    async run(wanted, { caller: { policy, role, tenant }, redactor }) {
      // Only the name of another server's tool can be the caller's invention.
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
    description: 'Delete a role that was made from yours.',
    input: { name: z.string().max(64) },
    output: {},
    annotations: CHANGES,
    async run({ name }, { caller: { policy, role, tenant } }) {
      const [made] = await fromStore(records.all(rolesOf(tenant), [name]));
      // One whose root has gone would otherwise keep its name for good.
      if (!made || (made.root !== role.name && isPolicysRole(policy, tenant, made.root)))
        throw new Refusal('not_found', `No role ${quoted(name)} was made from yours.`);
      await fromStore(records.remove(rolesOf(tenant), name));
      return succeeded('Deleted.', {});
    },
  });

  const setPrompt = builtIn({
    description:
      'Set the user’s own instructions, which follow the role’s in each of their later sessions. Without text, remove them.',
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
