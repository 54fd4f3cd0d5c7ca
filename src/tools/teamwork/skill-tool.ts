import { z } from 'zod';
import { Refusal } from '../../errors.ts';
import { SKILL_FILE } from '../../policy/files/role-directory-reader.ts';
import { didYouMean, quoteForMessage } from '../../util/message-text.ts';
import { listSkillResources } from '../../policy/roles/role-profile.ts';
import { SKILLS_DIR } from '../../wire/requests.ts';
import {
  type BuiltInToolFactory,
  defineBuiltInTool,
  READ_ONLY_HINTS,
  successResult,
} from '../define-tool.ts';

/** The `skill_read` tool. Its description lists the skills of the caller's role. */
export const createSkillReadTool: BuiltInToolFactory = (toolName) => {
  const tool = defineBuiltInTool({
    description: `Read a skill: instructions and files for one kind of task. Commands find its files in ${SKILLS_DIR}/<skill>. Your skills are:`,
    input: { skill: z.string(), path: z.string().default(SKILL_FILE) },
    output: { content: 'string', encoding: 'string', files: 'array' },
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    run({ skill: skillName, path }, { caller: { role }, redactor }) {
      const skill = role.skills.find(({ name }) => name === skillName);
      if (!skill)
        throw new Refusal(
          'not_found',
          `You have no skill ${quoteForMessage(skillName)}.${didYouMean(
            skillName,
            role.skills.map(({ name }) => name),
          )}`,
        );
      const files = skill.files.map((file) => file.path);
      const fileContent = listSkillResources(skill)[files.indexOf(path)]?.content;
      const fileListNote = `[The skill’s files: ${files.join(', ')}.]`;
      if (!fileContent)
        throw new Refusal('not_found', `There is no file ${quoteForMessage(path)}. ${fileListNote}`);
      const [content, encoding] =
        'text' in fileContent
          ? [redactor.redactText(fileContent.text), 'utf8']
          : [fileContent.blob, 'base64'];
      return successResult(
        path === SKILL_FILE && files.length > 1 ? `${content}\n${fileListNote}` : content,
        {
          content,
          encoding,
          files,
        },
      );
    },
  })(toolName);
  const { definition } = tool;
  return {
    ...tool,
    definitionForRole: ({ skills }) => ({
      ...definition,
      description:
        definition.description +
        skills.map(({ name, description }) => `\n- ${name}${description ? `: ${description}` : ''}`).join(''),
    }),
  };
};
