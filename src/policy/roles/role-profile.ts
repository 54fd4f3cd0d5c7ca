/** Compiles what a role tells its agent: the prompt, the skills, and settings for the client. */
import { isUtf8Text, lookupMimeType, getFallbackMimeType } from '../../util/mime-type.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { Prompt, StaticResource, Role, Skill } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import { renderPrompt } from '../content/prompt-template.ts';
import type { RoleEntry } from '../schema/role.ts';

const MAX_PROMPT_CHARACTERS = 256 * 1024;
const MAX_REFERENCES = 1000;
/** Matches `@skill://name` and `@prompt://name`. A trailing period ends the sentence and is not part of the name. */
const REFERENCE = /@(skill|prompt):\/\/(\w(?:[\w.-]*\w)?)/g;

interface PromptSources {
  skills: ReadonlyMap<string, Skill>;
  prompts: ReadonlyMap<string, Prompt>;
}

/** Expands the references in a prompt, recursively. Reports unknown names, cycles and exceeded limits. */
function expandReferences(prompt: string, { skills, prompts }: PromptSources, report: ProblemReport): string {
  const getSources = (kind: string) => (kind === 'skill' ? skills : prompts);
  // A reference's own characters do not count toward the limit. The text that replaces it does.
  const measureWithoutReferences = (text: string) =>
    text.replace(REFERENCE, (reference, kind: string, name: string) =>
      getSources(kind).has(name) ? '' : reference,
    ).length;
  const remaining = {
    characters: MAX_PROMPT_CHARACTERS - measureWithoutReferences(prompt),
    references: MAX_REFERENCES,
  };
  const expand = (text: string, ancestors: string[]): string =>
    text.replace(REFERENCE, (reference, kind: string, name: string) => {
      const parts = prompts.get(name)?.parts;
      const replacement =
        kind === 'skill'
          ? skills.get(name)?.body
          : parts && renderPrompt(parts, new Map(), (key) => `{{${key}}}`);
      if (remaining.characters < 0 || --remaining.references < 0) return '';
      if (replacement === undefined)
        report.error(`${reference} does not match any ${kind}.${didYouMean(name, getSources(kind).keys())}`);
      else if (ancestors.includes(reference))
        report.error(`These refer to each other in a circle: ${[...ancestors, reference].join(', ')}.`);
      else {
        remaining.characters -= measureWithoutReferences(replacement);
        return expand(replacement, [...ancestors, reference]);
      }
      return '';
    });
  const text = expand(prompt, []);
  if (remaining.characters < 0 || remaining.references < 0)
    report.error(
      `A prompt can have ${MAX_PROMPT_CHARACTERS} characters and ${MAX_REFERENCES} references at most.`,
    );
  return text;
}

export function compileRoleProfile(
  entry: RoleEntry,
  sources: PromptSources,
  report: ProblemReport,
): Pick<Role, 'prompt' | 'skills' | 'profile'> {
  const skills = entry.skill_refs.flatMap((name, index) => {
    const skill = sources.skills.get(name);
    if (!skill)
      report
        .at('skill_refs', index)
        .warn(`There is no skill "${name}".${didYouMean(name, sources.skills.keys())}`);
    return skill ?? [];
  });
  const { model, capabilities, quality_gates, timeout } = entry;
  return {
    prompt: entry.prompt && expandReferences(entry.prompt, sources, report.at('prompt')),
    skills: [...new Set(skills)],
    profile: {
      model,
      capabilities,
      quality_gates,
      timeout: timeout === undefined ? undefined : timeout / 1000,
    },
  };
}

const resourceCache = new WeakMap<Skill, StaticResource[]>();

/** Returns one MCP resource for each file of a skill, with the URI `skill://name/path`. */
export function listSkillResources(skill: Skill): StaticResource[] {
  const resources =
    resourceCache.get(skill) ??
    skill.files.map(({ path, bytes }) => ({
      name: `${skill.name}/${path}`,
      description: path === 'SKILL.md' ? skill.description : undefined,
      uri: `skill://${skill.name}/${path.split('/').map(encodeURIComponent).join('/')}`,
      mimeType: lookupMimeType(path) ?? getFallbackMimeType(bytes),
      size: bytes.length,
      content: isUtf8Text(bytes) ? { text: bytes.toString() } : { blob: bytes.toString('base64') },
    }));
  resourceCache.set(skill, resources);
  return resources;
}
