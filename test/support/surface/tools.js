// Collects facts about a gateway's tools: their input and output schemas, and which roles and globs grant them.
import { rpc, send } from '../raw.js';
import { globsFor, roleWithGlob } from './policy.js';
import { inputFacts, outputFacts } from './schemas.js';

async function rolesOf(gateway, tenant) {
  const token = await gateway.token({ aud: 'warroom-admin', tenants: ['*'] });
  const { json } = await send(`${gateway.url}/admin/roles?tenant=${tenant}`, { method: 'GET', token });
  return json.roles.map(({ name, builtIn, commands }) => ({
    name,
    builtIn,
    commands: commands.map((command) => command.name),
  }));
}

async function listTools(gateway, tenant, role) {
  const token = await gateway.token({ tenant, role });
  return (await send(`${gateway.url}/rooms/any/mcp`, { token, body: rpc('tools/list') })).json.result.tools;
}

const grantFacts = (subject, tools) => [
  `${subject}: exists`,
  ...tools.map((tool) => `${subject}: grants ${tool}`),
];

async function builtInFacts(gateway, name) {
  const [{ inputSchema, outputSchema }] = await listTools(gateway, 'none', `only-${name}`);
  return [
    ...inputFacts(`tool ${name} input`, inputSchema),
    ...outputFacts(`tool ${name} result`, outputSchema),
  ];
}

/** Lists the built-in tools, and what each glob and each built-in role grants. */
export async function toolFacts(gateway) {
  const policies = {
    'without commands': await rolesOf(gateway, 'none'),
    'with matching commands': await rolesOf(gateway, 'commands'),
  };
  const names = policies['without commands'].flatMap(({ name }) => /^only-(.+)/.exec(name)?.[1] ?? []);
  const subjects = new Map(globsFor(names).map((glob) => [roleWithGlob(glob), `glob ${glob}`]));
  const grants = Object.entries(policies).flatMap(([kind, roles]) =>
    roles.flatMap(({ name, builtIn, commands }) => {
      const subject = /^(only|glob)-/.test(name) ? subjects.get(name) : `role ${name}`;
      const tools = commands.length > 0 ? [...builtIn, '(commands)'] : builtIn;
      return subject ? grantFacts(`${subject} ${kind}`, tools) : [];
    }),
  );
  const { outputSchema } = (await listTools(gateway, 'samples', 'sampler')).find(({ name }) => name === 'sh');
  return [
    ...grants,
    ...(await Promise.all(names.map((name) => builtInFacts(gateway, name)))).flat(),
    ...outputFacts('tool (command) result', outputSchema),
    ...outputSchema.properties.status.enum.map((status) => `status ${status}: exists`),
  ];
}

async function commandFacts(gateway, subject, tenant, { name: role, commands }) {
  const tools = (await listTools(gateway, tenant, role)).filter(({ name }) => commands.includes(name));
  return tools.flatMap(({ name, inputSchema }) => [...inputFacts(`${subject} ${name} input`, inputSchema)]);
}

/** Lists a pack's tools as grants, because `*` grants them in every policy that includes the pack. */
export async function packFacts(gateway, pack) {
  const [subject, tenant] = [`pack ${pack}`, `pack-${pack}`];
  const role = (await rolesOf(gateway, tenant)).find(({ name }) => name === roleWithGlob('*'));
  return [...grantFacts(subject, role.commands), ...(await commandFacts(gateway, subject, tenant, role))];
}

/** Lists the roles and tools of the default policy, which the gateway must be serving. */
export async function defaultPolicyFacts(gateway) {
  const facts = (await rolesOf(gateway, 'none')).map(async (role) => [
    ...grantFacts(`default policy role ${role.name}`, [...role.builtIn, ...role.commands]),
    ...(await commandFacts(gateway, 'default policy tool', 'none', role)),
  ]);
  return (await Promise.all(facts)).flat();
}
