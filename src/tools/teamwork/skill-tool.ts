import { z } from 'zod';
import { Refusal } from '../../errors.ts';
import { SKILL_FILE } from '../../policy/files/role-folders.ts';
import { didYouMean, quoted } from '../../policy/names.ts';
import { resourcesOf } from '../../policy/roles/profile.ts';
import { SKILLS } from '../../wire/requests.ts';
import { type BuiltIn, builtIn, READS, succeeded } from '../built-in.ts';

/** The `skill_read` tool. Its description lists the skills of the caller's role. */
export const skillRead: BuiltIn = (toolName) => {
  const tool = builtIn({
    description: `Read a skill: instructions and files for one kind of task. Commands find its files in ${SKILLS}/<skill>. Your skills are:`,
    input: { skill: z.string(), path: z.string().default(SKILL_FILE) },
    output: { content: 'string', encoding: 'string', files: 'array' },
    annotations: READS,
    lane: 'control',
    run({ skill: wanted, path }, { caller: { role }, redactor }) {
      const skill = role.skills.find(({ name }) => name === wanted);
      if (!skill)
        throw new Refusal(
          'not_found',
          `You have no skill ${quoted(wanted)}.${didYouMean(
            wanted,
            role.skills.map(({ name }) => name),
          )}`,
        );
      const files = skill.files.map((file) => file.path);
      const found = resourcesOf(skill)[files.indexOf(path)]?.content;
      const listed = `[The skill’s files: ${files.join(', ')}.]`;
      if (!found) throw new Refusal('not_found', `There is no file ${quoted(path)}. ${listed}`);
      const [content, encoding] =
        'text' in found ? [redactor.text(found.text), 'utf8'] : [found.blob, 'base64'];
      return succeeded(path === SKILL_FILE && files.length > 1 ? `${content}\n${listed}` : content, {
        content,
        encoding,
        files,
      });
    },
  })(toolName);
  const { listing } = tool;
  return {
    ...tool,
    listingFor: ({ skills }) => ({
      ...listing,
      description:
        listing.description +
        skills.map(({ name, description }) => `\n- ${name}${description ? `: ${description}` : ''}`).join(''),
    }),
  };
};
