import { ask, withQuery } from './api.ts';
import { type Child, h } from './dom.ts';
import { card, field, form, heading, live, quiet, table } from './parts.ts';

interface Role {
  name: string;
  description?: string;
  madeFrom?: string;
  sandbox: string;
  workspace: string;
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
      `Sandbox ${sandbox}, ${workspace}, ${reaches.length > 0 ? `reaches ${reaches.join(', ')}` : 'no network'}.${madeFrom ? ` An agent made it from ${madeFrom}.` : ''}`,
    ),
    table(
      ['Command', 'Runs'],
      commands.map((command) => [command.name, h('code', {}, command.runs.join('\n'))]),
      'It has no commands.',
    ),
    listed('Built-in tools', builtIn),
    listed('Servers', servers),
  );
}

export function rolesPage(query: URLSearchParams): Child {
  const asked = Object.fromEntries(query);
  const load = async () => {
    const { tenant, roles } = await ask<{ tenant: string; roles: Role[] }>(withQuery('roles', asked));
    return [
      quiet(
        tenant === '*'
          ? 'These are the base policy’s. Name a tenant to see its layers.'
          : `As ${tenant} has them.`,
      ),
      roles.length > 0 ? roles.map(roleCard) : quiet('The policy has no role.'),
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
