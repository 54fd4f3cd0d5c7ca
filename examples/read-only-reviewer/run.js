// An engineer and a read-only reviewer share one room.
import { withGateway } from '../gateway.js';

const SCRIPT = `try:
    open("report.txt", "w").write("done")
    print("wrote report.txt")
except OSError as error:
    print(error.strerror)
`;

await withGateway({ policy: new URL('policy.yaml', import.meta.url) }, async ({ createAgent }) => {
  const engineer = await createAgent({ role: 'engineer' });
  const reviewer = await createAgent({ role: 'reviewer' });

  await engineer.call('workspace_write', { path: 'report.py', content: SCRIPT });
  console.log('The engineer runs the script:', await engineer.call('run_python', { path: 'report.py' }));
  console.log(
    'The reviewer reads its report:',
    await reviewer.call('workspace_read', { path: 'report.txt' }),
  );
  console.log('The reviewer runs the script:', await reviewer.call('run_python', { path: 'report.py' }));
  console.log(
    'The reviewer deletes the report:',
    await reviewer.call('workspace_delete', { path: 'report.txt' }),
  );
});
