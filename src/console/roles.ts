import { ask, withQuery } from './api.ts';
import { type Child, h } from './dom.ts';
import { card, field, form, heading, live, quiet, table } from './parts.ts';

interface Role {
  name: string;
  description?: string;
  /** For a dynamic role, the role that it was derived from. */
  madeFrom?: string;
  sandbox: string;
  workspace: string;
  /** The network destinations that the role may reach. */
  reaches: string[];
  commands: { name: string; runs: string[] }[];
  builtIn: string[];
  servers: string[];
}

function roleCard({
  name,
  description,
  madeFrom,
  sandbox,
  workspace,
  reaches,
  commands,
  builtIn,
  servers,
}: Role): HTMLElement {
  const listed = (label: string, names: string[]) =>
    names.length > 0 && h('p', {}, `${label}: `, h('code', {}, names.join(', ')));
  return card(
    name,
    description && h('p', {}, description),
    quiet(
      `Sandbox ${sandbox}, ${workspace}, ${reaches.length > 0 ? `can reach ${reaches.join(', ')}` : 'no network'}.${madeFrom ? ` An agent created this role from ${madeFrom}.` : ''}`,
    ),
    table(
      ['Command', 'Runs'],
      commands.map((command) => [command.name, h('code', {}, command.runs.join('\n'))]),
      'This role has no commands.',
    ),
    listed('Built-in tools', builtIn),
    listed('Servers', servers),
  );
}

/** Renders what each role may run, in the base policy or for the tenant and room in `query`. */
export function rolesPage(query: URLSearchParams): Child {
  const asked = Object.fromEntries(query);
  const load = async () => {
    const { tenant, roles } = await ask<{ tenant: string; roles: Role[] }>(withQuery('roles', asked));
    return [
      quiet(
        tenant === '*'
          ? 'These are the base policy’s roles. Enter a tenant to see them with its layers applied.'
          : `These are the roles of ${tenant}, with its layers applied.`,
      ),
      roles.length > 0 ? roles.map(roleCard) : quiet('The policy has no roles.'),
    ];
  };
  const fields = ['Tenant', 'Room'].map((label) =>
    field(label, h('input', { name: label.toLowerCase(), value: asked[label.toLowerCase()] })),
  );
  return [
    heading('Roles'),
    form((values) => (location.hash = withQuery('#roles', values)), fields, h('button', {}, 'Show')),
    live(load),
  ];
}
