// A child process of fairness.js. It calls as fast as the gateway responds, on twice as many connections as the
// tenant's limit of concurrent calls. It accepts the messages `{ rooms }`, `start` and `stop`.
import { connect } from '../test/support/clients.js';

let connections = [];
let loops = [];
let calling = false;

async function loop({ callTool }) {
  while (calling) await callTool({ name: 'echo', arguments: { text: 'hello' } });
}

process.on('disconnect', () => process.exit());
process.on('message', async (message) => {
  calling = message === 'start';
  if (message.rooms) {
    const each = message.rooms.flatMap((room) => Array(64 / message.rooms.length).fill(room));
    connections = await Promise.all(each.map(({ url, token }) => connect(url, token)));
  } else if (calling) loops = connections.map(loop);
  else await Promise.all(loops);
  process.send('done');
});
