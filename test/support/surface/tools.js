// Collects facts about a gateway's tools: their input and output schemas, and which roles and globs grant them.
import { rpc, sendRawRequest } from '../clients/raw-http.js';
import { buildGlobs, getGlobRoleName } from './policy.js';
import { describeInputSchema, describeOutputSchema } from './schemas.js';

async function listRoles(gateway, tenant) {
  const token = await gateway.token({ aud: 'warroom-admin', tenants: ['*'] });
  const { json } = await sendRawRequest(`${gateway.url}/admin/roles?tenant=${tenant}`, {
    method: 'GET',
    token,
  });
  return json.roles.map(({ name, builtIn, commands }) => ({
    name,
    builtIn,
    commands: commands.map((command) => command.name),
  }));
}

async function listTools(gateway, tenant, role) {
  const token = await gateway.token({ tenant, role });
  return (await sendRawRequest(`${gateway.url}/rooms/any/mcp`, { token, body: rpc('tools/list') })).json
    .result.tools;
}

const describeGrants = (subject, tools) => [
  `${subject}: exists`,
  ...tools.map((tool) => `${subject}: grants ${tool}`),
];

async function collectBuiltInFacts(gateway, name) {
  const [{ inputSchema, outputSchema }] = await listTools(gateway, 'none', `only-${name}`);
  return [
    ...describeInputSchema(`tool ${name} input`, inputSchema),
    ...describeOutputSchema(`tool ${name} result`, outputSchema),
  ];
}

/** Lists the built-in tools, and what each glob and each built-in role grants. */
export async function collectToolFacts(gateway) {
  const policies = {
    'without commands': await listRoles(gateway, 'none'),
    'with matching commands': await listRoles(gateway, 'commands'),
  };
  const names = policies['without commands'].flatMap(({ name }) => /^only-(.+)/.exec(name)?.[1] ?? []);
  const subjects = new Map(buildGlobs(names).map((glob) => [getGlobRoleName(glob), `glob ${glob}`]));
  const grants = Object.entries(policies).flatMap(([kind, roles]) =>
    roles.flatMap(({ name, builtIn, commands }) => {
      const subject = /^(only|glob)-/.test(name) ? subjects.get(name) : `role ${name}`;
      const tools = commands.length > 0 ? [...builtIn, '(commands)'] : builtIn;
      return subject ? describeGrants(`${subject} ${kind}`, tools) : [];
    }),
  );
  const { outputSchema } = (await listTools(gateway, 'samples', 'sampler')).find(({ name }) => name === 'sh');
  return [
    ...grants,
    ...(await Promise.all(names.map((name) => collectBuiltInFacts(gateway, name)))).flat(),
    ...describeOutputSchema('tool (command) result', outputSchema),
    ...outputSchema.properties.status.enum.map((status) => `status ${status}: exists`),
  ];
}

async function collectCommandFacts(gateway, subject, tenant, { name: role, commands }) {
  const tools = (await listTools(gateway, tenant, role)).filter(({ name }) => commands.includes(name));
  return tools.flatMap(({ name, inputSchema }) => [
    ...describeInputSchema(`${subject} ${name} input`, inputSchema),
  ]);
}

/** Lists a pack's tools as grants, because `*` grants them in every policy that includes the pack. */
export async function collectPackFacts(gateway, pack) {
  const [subject, tenant] = [`pack ${pack}`, `pack-${pack}`];
  const role = (await listRoles(gateway, tenant)).find(({ name }) => name === getGlobRoleName('*'));
  return [
    ...describeGrants(subject, role.commands),
    ...(await collectCommandFacts(gateway, subject, tenant, role)),
  ];
}

/** Lists the roles and tools of the default policy, which the gateway must be serving. */
export async function collectDefaultPolicyFacts(gateway) {
  const facts = (await listRoles(gateway, 'none')).map(async (role) => [
    ...describeGrants(`default policy role ${role.name}`, [...role.builtIn, ...role.commands]),
    ...(await collectCommandFacts(gateway, 'default policy tool', 'none', role)),
  ]);
  return (await Promise.all(facts)).flat();
}
