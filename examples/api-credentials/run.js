// A room calls an API through a route, which adds the API's token. This script plays the API too.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { withGateway } from '../gateway.js';

const token = randomUUID();
const api = createServer(({ url, headers }, response) => {
  if (headers.authorization !== `Bearer ${token}`) response.writeHead(401).end('Unauthorized');
  else response.end(`Sunny in ${url.slice(1)}`);
});
await once(api.listen(0, '127.0.0.1').unref(), 'listening');
const env = { WEATHER_URL: `http://127.0.0.1:${api.address().port}`, WEATHER_TOKEN: token };

await withGateway({ policy: new URL('policy.yaml', import.meta.url), env }, async ({ createAgent }) => {
  const agent = await createAgent({ role: 'agent' });
  console.log('Through the route:', await agent.call('forecast', { city: 'lisbon' }));
  console.log('Directly:', await agent.call('fetch', { url: `${env.WEATHER_URL}/lisbon` }));
});
