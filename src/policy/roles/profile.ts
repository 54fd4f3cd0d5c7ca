/** Compiles what a role tells its agent: the prompt, the skills, and settings for the client. */
import { isText, mimeTypeOf, plainTypeOf } from '../media.ts';
import { didYouMean } from '../names.ts';
import type { Prompt, Resource, Role, Skill } from '../policy.ts';
import type { Report } from '../problems.ts';
import { renderPrompt } from '../prompt-text.ts';
import type { RoleEntry } from '../schema/role.ts';

const MAX_PROMPT = 256 * 1024;
const MAX_REFERENCES = 1000;
/** Matches `@skill://name` and `@prompt://name`. A trailing period ends the sentence and is not part of the name. */
const REFERENCE = /@(skill|prompt):\/\/(\w(?:[\w.-]*\w)?)/g;

interface Texts {
  skills: ReadonlyMap<string, Skill>;
  prompts: ReadonlyMap<string, Prompt>;
}

/** Expands the references in a prompt, recursively. Reports unknown names, cycles and exceeded limits. */
function expanded(prompt: string, { skills, prompts }: Texts, report: Report): string {
  const known = (kind: string) => (kind === 'skill' ? skills : prompts);
  // A reference's own characters do not count toward the limit. The text that replaces it does.
  const ownLength = (text: string) =>
    text.replace(REFERENCE, (reference, kind: string, name: string) =>
      known(kind).has(name) ? '' : reference,
    ).length;
  const left = { characters: MAX_PROMPT - ownLength(prompt), references: MAX_REFERENCES };
  const expand = (text: string, way: string[]): string =>
    text.replace(REFERENCE, (reference, kind: string, name: string) => {
      const parts = prompts.get(name)?.parts;
      const found =
        kind === 'skill'
          ? skills.get(name)?.body
          : parts && renderPrompt(parts, new Map(), (key) => `{{${key}}}`);
      if (left.characters < 0 || --left.references < 0) return '';
      if (found === undefined)
        report.error(`${reference} does not match any ${kind}.${didYouMean(name, known(kind).keys())}`);
      else if (way.includes(reference))
        report.error(`These refer to each other in a circle: ${[...way, reference].join(', ')}.`);
      else {
        left.characters -= ownLength(found);
        return expand(found, [...way, reference]);
      }
      return '';
    });
  const text = expand(prompt, []);
  if (left.characters < 0 || left.references < 0)
    report.error(`A prompt can have ${MAX_PROMPT} characters and ${MAX_REFERENCES} references at most.`);
  return text;
}

export function compileProfile(
  entry: RoleEntry,
  texts: Texts,
  report: Report,
): Pick<Role, 'prompt' | 'skills' | 'profile'> {
  const skills = entry.skill_refs.flatMap((name, index) => {
    const skill = texts.skills.get(name);
    if (!skill)
      report
        .at('skill_refs', index)
        .warn(`There is no skill "${name}".${didYouMean(name, texts.skills.keys())}`);
    return skill ?? [];
  });
  const { model, capabilities, quality_gates, timeout } = entry;
  return {
    prompt: entry.prompt && expanded(entry.prompt, texts, report.at('prompt')),
    skills: [...new Set(skills)],
    profile: {
      model,
      capabilities,
      quality_gates,
      timeout: timeout === undefined ? undefined : timeout / 1000,
    },
  };
}

const made = new WeakMap<Skill, Resource[]>();

/** Returns one MCP resource for each file of a skill, with the URI `skill://name/path`. */
export function resourcesOf(skill: Skill): Resource[] {
  const resources =
    made.get(skill) ??
    skill.files.map(({ path, bytes }) => ({
      name: `${skill.name}/${path}`,
      description: path === 'SKILL.md' ? skill.description : undefined,
      uri: `skill://${skill.name}/${path.split('/').map(encodeURIComponent).join('/')}`,
      mimeType: mimeTypeOf(path) ?? plainTypeOf(bytes),
      size: bytes.length,
      content: isText(bytes) ? { text: bytes.toString() } : { blob: bytes.toString('base64') },
    }));
  made.set(skill, resources);
  return resources;
}
