import { spawnSync } from 'node:child_process';
import { parseAllDocuments } from 'yaml';
import { helmCommand } from '../../scripts/setup/helm.js';
import { ROOT } from '../../scripts/setup/shell.js';

export const HELM = [helmCommand() !== undefined, 'Helm'];

/** Runs `helm lint` or `helm template` on the chart. Neither asks a cluster. */
export function helm(args, values = {}) {
  const { status, stdout, stderr } = spawnSync(
    helmCommand(),
    [...args, `${ROOT}helm`, '--namespace=tools', '--values=-'],
    {
      input: JSON.stringify(values),
      encoding: 'utf8',
      env: { ...process.env, KUBECONFIG: '/dev/null' },
    },
  );
  if (status !== 0) throw new Error(stderr + stdout);
  return stdout;
}

/** The chart's objects. `find` takes a kind, and a name where there are several. */
export function render(values, release = 'warroom') {
  const objects = parseAllDocuments(helm(['template', release], values)).flatMap((document) => {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS() ?? [];
  });
  const find = (kind, name) =>
    objects.find((each) => each.kind === kind && each.metadata.name === (name ?? each.metadata.name));
  return { objects, find };
}
