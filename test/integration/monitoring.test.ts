import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { hasProgram } from '../../scripts/setup/shell.js';
import { skipUnlessMet, startTestGateway, createTempDirectory } from '../support/fixtures.js';
import { HELM_REQUIREMENT, renderChart } from '../support/kubernetes/helm.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { findFreePort } from '../support/servers/free-port.js';

const JOB = 'warroom-metrics';

/** Renders the Helm chart, and writes its alert rules to a directory. Returns the directory, rules and dashboard. */
function loadChartMonitoring(context) {
  skipUnlessMet(context, ...HELM_REQUIREMENT);
  skipUnlessMet(context, hasProgram('promtool') && hasProgram('prometheus'), 'Prometheus');
  const { find } = renderChart({ monitoring: { prometheusRule: true, dashboard: true } });
  const directory = createTempDirectory();
  const { spec } = find('PrometheusRule');
  writeFileSync(join(directory, 'rules.json'), JSON.stringify(spec));
  return {
    directory,
    rules: spec.groups[0].rules,
    dashboard: JSON.parse(find('ConfigMap').data['warroom.json']),
  };
}

async function startPrometheus(context, directory, target) {
  const scrape = { job_name: JOB, static_configs: [{ targets: [target], labels: { namespace: 'tools' } }] };
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: ['rules.json'],
    scrape_configs: [scrape],
  };
  writeFileSync(join(directory, 'config.json'), JSON.stringify(config));
  const address = `127.0.0.1:${await findFreePort()}`;
  const args = ['--config.file=config.json', '--storage.tsdb.path=data', `--web.listen-address=${address}`];
  const child = spawn('prometheus', args, { cwd: directory, stdio: 'ignore' });
  const exited = once(child, 'exit');
  context.onTestFinished(async () => child.kill('SIGKILL') && void (await exited));
  return async (query) => {
    const { data, error } = await (
      await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`)
    ).json();
    if (error) throw new Error(`${query}: ${error}`);
    return data.result;
  };
}

test('promtool accepts the rules, and they fire when they should', (context) => {
  const { directory } = loadChartMonitoring(context);
  const jobLabels = `job="${JOB}", namespace="tools"`;
  const expectAlerts = (minutes, alertname, ...exp_alerts) => ({
    eval_time: `${minutes}m`,
    alertname,
    exp_alerts,
  });
  const store = {
    exp_labels: { severity: 'critical', dependency: 'store', job: JOB, namespace: 'tools' },
    exp_annotations: { summary: 'A gateway cannot reach its store.' },
  };
  const down = {
    exp_labels: { severity: 'critical', namespace: 'tools' },
    exp_annotations: { summary: 'No gateway answers.' },
  };
  const cases = {
    interval: '1m',
    input_series: [
      { series: `up{${jobLabels}}`, values: '1x9 0x9' },
      { series: `warroom_dependency_up{${jobLabels}, dependency="store"}`, values: '1x2 0x6' },
    ],
    alert_rule_test: [
      expectAlerts(2, 'WarroomDependencyDown'),
      expectAlerts(8, 'WarroomDependencyDown', store),
      expectAlerts(8, 'WarroomDown'),
      expectAlerts(15, 'WarroomDown', down),
    ],
  };
  writeFileSync(
    join(directory, 'cases.json'),
    JSON.stringify({ rule_files: ['rules.json'], tests: [cases] }),
  );
  const promtool = (...args) => execFileSync('promtool', args, { cwd: directory, encoding: 'utf8' });
  expect(promtool('check', 'rules', 'rules.json')).toContain('SUCCESS');
  expect(promtool('test', 'rules', 'cases.json')).toContain('SUCCESS');
});

test('a real Prometheus scrapes the gateway, and has data for every dashboard query and every rule', async (context) => {
  const { directory, rules, dashboard } = loadChartMonitoring(context);
  const gateway = await startTestGateway({
    policy: shellPolicy({ sandbox: { warm: 1 }, limits: { rooms: 1 } }),
  });
  const query = await startPrometheus(context, directory, new URL(gateway.metricsUrl).host);
  const room = await gateway.room();
  await room.out('true');
  await (await gateway.room()).sh('true');
  await fetch(`${gateway.url}/mcp`);

  const panels = dashboard.panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  const queries = [
    ...panels.map((expr) => expr.replaceAll('$job', JOB).replaceAll('$__rate_interval', '5m')),
    // A rule that is not firing returns no data, so this queries the series that the rule selects.
    ...rules.map(({ expr }) => /\w+\{.*?\}/.exec(expr)[0]),
  ];
  const findQueriesWithoutData = async () => {
    // A container reports its CPU time only while it is running a command.
    await room.out('sleep 1');
    const results = await Promise.all(queries.map(query));
    return queries.filter((_, index) => results[index].length === 0);
  };
  expect(panels.length).toBeGreaterThan(10);
  await expect.poll(findQueriesWithoutData).toEqual([]);
});
