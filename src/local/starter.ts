import { Project } from './project.ts';
import { type Fields, makeTools, type Stack, stacksOf } from './stacks.ts';

const networkOf = (stack: Stack | undefined) => (stack?.hosts.length ? { allow: stack.hosts } : undefined);

/**
 * Generates a first policy from the files in a project's root directory. Also returns the names of the toolchains that
 * were detected, and of the scripts and make targets that were left out.
 */
export function starterPolicy(
  root: string,
  image?: string,
): { policy: Fields; found: string[]; leftOut: string[] } {
  const project = new Project(root);
  const stacks = stacksOf(project);
  const make = makeTools(project);
  const hasMake = Object.keys(make).length > 0;
  const size = { cpus: 2, memory: '4Gi', pids: 1024, disk: '8Gi', warm: 0 };
  // The first toolchain provides the default sandbox. All of the images have git and make, except Bun's.
  const [first, ...others] = stacks;
  const sandboxes = {
    default: {
      image: image ?? first?.image ?? (hasMake ? 'buildpack-deps:bookworm' : undefined),
      ...size,
      network: networkOf(first),
    },
    ...Object.fromEntries(
      others.map((stack) => [stack.name, { image: stack.image, ...size, network: networkOf(stack) }]),
    ),
  };
  const tools = stacks.flatMap((stack) =>
    Object.entries(stack.tools).map(([name, entry]) => {
      const prefixed =
        others.length > 0 || /^(git|make|workspace|operation|room)_|^_/.test(name)
          ? `${stack.name}_${name}`
          : name;
      return [prefixed, { ...entry, sandbox: stack === first ? undefined : stack.name }] as const;
    }),
  );
  const policy = {
    version: 1,
    include: first?.image.startsWith('oven') ? undefined : ['warroom:git'],
    sandboxes,
    tools: { ...Object.fromEntries(tools), ...make },
    roles: { default: { tools: ['*', 'room_info'] } },
  };
  return {
    policy,
    found: [...stacks.map(({ name }) => name), ...(hasMake ? ['make'] : [])],
    leftOut: project.leftOut,
  };
}
