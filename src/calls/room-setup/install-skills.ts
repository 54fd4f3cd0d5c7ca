import type { Skill } from '../../policy/policy.ts';
import type { Container } from '../../rooms/containers/container.ts';

const INSTALL_TIMEOUT_MS = 60_000;

/**
 * The skills in each container, by name. A policy reload creates new `Skill` objects, which are then installed again.
 */
const installedByContainer = new WeakMap<Container, Map<string, { skill: Skill; done: Promise<unknown> }>>();

/** Copies skills into a container. They cannot be mounted, because a warm container's mounts are already fixed. */
export async function installSkills(container: Container, skills: Skill[]): Promise<void> {
  const installed =
    installedByContainer.get(container) ?? new Map<string, { skill: Skill; done: Promise<unknown> }>();
  installedByContainer.set(container, installed);
  const send = ({ name, files }: Skill) => {
    const request = { name, files: files.map((file) => ({ ...file, bytes: file.bytes.length })) };
    return container.request('skill', request, AbortSignal.timeout(INSTALL_TIMEOUT_MS), async (exchange) => {
      for (const { bytes } of files) await exchange.sendContent(bytes);
      return exchange.reply;
    });
  };
  for (const skill of skills) {
    if (installed.get(skill.name)?.skill !== skill) installed.set(skill.name, { skill, done: send(skill) });
    await installed.get(skill.name)?.done.catch((error: unknown) => {
      installed.delete(skill.name);
      throw error;
    });
  }
}
