// Two tenants use the same room name. They share no files, and only acme has the tool that its layer adds.
import { withGateway } from '../gateway.js';

await withGateway({ policy: new URL('policy', import.meta.url) }, async ({ createAgent }) => {
  const acme = await createAgent({ tenant: 'acme', role: 'engineer', room: 'plans' });
  const globex = await createAgent({ tenant: 'globex', role: 'engineer', room: 'plans' });

  await acme.call('workspace_write', { path: 'plan.txt', content: 'Ship on Friday' });
  console.log('acme reads the plan:', await acme.call('workspace_read', { path: 'plan.txt' }));
  console.log('globex reads the plan:', await globex.call('workspace_read', { path: 'plan.txt' }));
  console.log('acme counts its words:', await acme.call('count_words', { path: 'plan.txt' }));
  console.log('globex counts its words:', await globex.call('count_words', { path: 'plan.txt' }));
});
