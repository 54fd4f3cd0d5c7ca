import { fetchAdminJson, appendQuery } from './admin-api.ts';
import { type DomChild, h } from './dom.ts';
import {
  card,
  labelledField,
  formElement,
  pageHeading,
  liveView,
  mutedText,
  dataTable,
} from './components.ts';

interface RoleResponse {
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
}: RoleResponse): HTMLElement {
  const nameList = (label: string, names: string[]) =>
    names.length > 0 && h('p', {}, `${label}: `, h('code', {}, names.join(', ')));
  return card(
    name,
    description && h('p', {}, description),
    mutedText(
      `Sandbox ${sandbox}, ${workspace}, ${reaches.length > 0 ? `can reach ${reaches.join(', ')}` : 'no network'}.${madeFrom ? ` An agent created this role from ${madeFrom}.` : ''}`,
    ),
    dataTable(
      ['Command', 'Runs'],
      commands.map((command) => [command.name, h('code', {}, command.runs.join('\n'))]),
      'This role has no commands.',
    ),
    nameList('Built-in tools', builtIn),
    nameList('Servers', servers),
  );
}

/** Renders what each role may run, in the base policy or for the tenant and room in `query`. */
export function rolesPage(query: URLSearchParams): DomChild {
  const params = Object.fromEntries(query);
  const load = async () => {
    const { tenant, roles } = await fetchAdminJson<{ tenant: string; roles: RoleResponse[] }>(
      appendQuery('roles', params),
    );
    return [
      mutedText(
        tenant === '*'
          ? 'These are the base policy’s roles. Enter a tenant to see them with its layers applied.'
          : `These are the roles of ${tenant}, with its layers applied.`,
      ),
      roles.length > 0 ? roles.map(roleCard) : mutedText('The policy has no roles.'),
    ];
  };
  const fields = ['Tenant', 'Room'].map((label) =>
    labelledField(label, h('input', { name: label.toLowerCase(), value: params[label.toLowerCase()] })),
  );
  return [
    pageHeading('Roles'),
    formElement((values) => (location.hash = appendQuery('#roles', values)), fields, h('button', {}, 'Show')),
    liveView(load),
  ];
}
