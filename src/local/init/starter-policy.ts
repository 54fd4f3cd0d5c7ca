import { ProjectInspector } from './project-inspector.ts';
import { type PolicyFields, detectMakeTargets, type Toolchain, detectToolchains } from './toolchains.ts';

const buildNetworkSettings = (toolchain: Toolchain | undefined) =>
  toolchain?.hosts.length ? { allow: toolchain.hosts } : undefined;

/**
 * Generates a first policy from the files in a project's root directory. Also returns the names of the toolchains that
 * were detected, and of the scripts and make targets that were left out.
 */
export function createStarterPolicy(
  root: string,
  image?: string,
): { policy: PolicyFields; detected: string[]; skippedTasks: string[] } {
  const project = new ProjectInspector(root);
  const toolchains = detectToolchains(project);
  const makeTools = detectMakeTargets(project);
  const hasMake = Object.keys(makeTools).length > 0;
  const sandboxDefaults = { cpus: 2, memory: '4Gi', pids: 1024, disk: '8Gi', warm: 0 };
  // The first toolchain provides the default sandbox. All of the images have git and make, except Bun's.
  const [primary, ...secondary] = toolchains;
  const sandboxes = {
    default: {
      image: image ?? primary?.image ?? (hasMake ? 'buildpack-deps:bookworm' : undefined),
      ...sandboxDefaults,
      network: buildNetworkSettings(primary),
    },
    ...Object.fromEntries(
      secondary.map((toolchain) => [
        toolchain.name,
        { image: toolchain.image, ...sandboxDefaults, network: buildNetworkSettings(toolchain) },
      ]),
    ),
  };
  const tools = toolchains.flatMap((toolchain) =>
    Object.entries(toolchain.tools).map(([name, entry]) => {
      const toolName =
        secondary.length > 0 || /^(git|make|workspace|operation|room)_|^_/.test(name)
          ? `${toolchain.name}_${name}`
          : name;
      return [toolName, { ...entry, sandbox: toolchain === primary ? undefined : toolchain.name }] as const;
    }),
  );
  const policy = {
    version: 1,
    include: ['warroom:recommended', ...(primary?.image.startsWith('oven') ? [] : ['warroom:git'])],
    sandboxes,
    tools: { ...Object.fromEntries(tools), ...makeTools },
    roles: { default: { tools: ['*', 'room_info'] } },
  };
  return {
    policy,
    detected: [...toolchains.map(({ name }) => name), ...(hasMake ? ['make'] : [])],
    skippedTasks: project.skippedTasks,
  };
}
