import type { Skill } from '../policy/policy.ts';
import type { Container } from '../rooms/container.ts';

const PLACE_MS = 60_000;

/**
 * The skills in each container, by name. A policy reload creates new `Skill` objects, which are then installed again.
 */
const placed = new WeakMap<Container, Map<string, { skill: Skill; done: Promise<unknown> }>>();

/** Copies skills into a container. They cannot be mounted, because a warm container's mounts are already fixed. */
export async function placeSkills(container: Container, skills: Skill[]): Promise<void> {
  const own = placed.get(container) ?? new Map<string, { skill: Skill; done: Promise<unknown> }>();
  placed.set(container, own);
  const send = ({ name, files }: Skill) => {
    const request = { name, files: files.map((file) => ({ ...file, bytes: file.bytes.length })) };
    return container.request('skill', request, AbortSignal.timeout(PLACE_MS), async (exchange) => {
      for (const { bytes } of files) await exchange.sendContent(bytes);
      return exchange.reply;
    });
  };
  for (const skill of skills) {
    if (own.get(skill.name)?.skill !== skill) own.set(skill.name, { skill, done: send(skill) });
    await own.get(skill.name)?.done.catch((error: unknown) => {
      own.delete(skill.name);
      throw error;
    });
  }
}
