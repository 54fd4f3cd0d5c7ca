// A child process of fairness.js. It calls as fast as the gateway responds, on twice as many connections as the
// tenant's limit of concurrent calls. It accepts the messages `{ rooms }`, `start` and `stop`.
import { connect } from '../test/support/clients/room-client.js';

let connections = [];
let loops = [];
let isCalling = false;

async function callInLoop({ callTool }) {
  while (isCalling) await callTool({ name: 'echo', arguments: { text: 'hello' } });
}

process.on('disconnect', () => process.exit());
process.on('message', async (message) => {
  isCalling = message === 'start';
  if (message.rooms) {
    const targets = message.rooms.flatMap((room) => Array(64 / message.rooms.length).fill(room));
    connections = await Promise.all(targets.map(({ url, token }) => connect(url, token)));
  } else if (isCalling) loops = connections.map(callInLoop);
  else await Promise.all(loops);
  process.send('done');
});
