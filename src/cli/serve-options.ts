import type { Command } from 'commander';
import { ENGINE_NAMES, type ServeOptions } from '../app/settings.ts';
import { MIB } from '../policy/quantities.ts';
import type { LogLevel } from '../telemetry/log.ts';
import { checkKubernetesOptions, kubernetesOptions } from './kubernetes-options.ts';
import {
  asCount,
  asDuration,
  asInterval,
  asList,
  asPort,
  asSize,
  asSwitch,
  asUrl,
  dataOption,
  policyOption,
  setting,
  signingKeyOption,
  UsageError,
  vaultKeyOption,
} from './options.ts';

const DAY = 86_400_000;

export function addServeOptions(command: Command): Command {
  const levels: LogLevel[] = ['debug', 'info', 'warn', 'error', 'silent'];
  const options = [
    policyOption(),
    setting('--host <address>', 'the address to listen on').default('127.0.0.1'),
    setting('--port <port>', 'the port for MCP; 0 picks a free one').argParser(asPort).default(8787),
    setting('--metrics-host <address>', 'the address for /metrics (default: the same as --host)'),
    setting('--metrics-port <port>', 'the port for /metrics').argParser(asPort).default(9464),
    dataOption(),
    signingKeyOption(),
    vaultKeyOption(),
    setting('--database <url>', 'the store: sqlite:PATH or postgres://… (default: a file in --data)'),
    setting('--start-empty [true|false]', 'start on an empty store even if another store has the rooms')
      .preset('true')
      .argParser(asSwitch),
    setting(
      '--peer-host <address>',
      'the address at which other replicas reach this one (default: from --host)',
    ),
    setting('--peer-port <port>', 'the port for other replicas; 0 picks a free one')
      .argParser(asPort)
      .default(0),
    setting('--lease <duration>', 'how long an unresponsive replica keeps its rooms')
      .argParser(asInterval)
      .default(10_000, '10s'),
    setting('--engine <name>', 'the container engine').choices(ENGINE_NAMES).default('docker'),
    setting('--public-url <url>', 'the URL at which clients reach the gateway').argParser(asUrl),
    setting('--allowed-hosts <names>', 'more names to accept in the Host header, comma-separated').argParser(
      asList,
    ),
    setting(
      '--allowed-origins <origins>',
      'browser origins that may call the gateway, comma-separated',
    ).argParser(asList),
    setting('--body-limit <size>', 'the maximum size of an MCP request')
      .argParser(asSize)
      .default(8 * MIB, '8Mi'),
    setting('--issuer <url>', 'trust this OIDC identity provider instead of the gateway’s own key'),
    setting('--audience <name>', 'the audience that the provider’s agent tokens must have'),
    setting('--admin-audience <name>', 'the audience that the provider’s operator tokens must have'),
    setting('--jwks-url <url>', 'the provider’s keys, if it does not support discovery').argParser(asUrl),
    setting('--tenant-claim <path>', 'the token claim that has the tenant (default: tenant)'),
    setting('--role-claim <path>', 'the token claim that has the role (default: role)'),
    setting('--rooms-claim <path>', 'the token claim that has the rooms (default: rooms)'),
    setting('--node-image <image>', 'take roomd’s Node from this image instead of from the gateway'),
    setting('--max-containers <count>', 'the maximum number of containers on this gateway')
      .argParser(asCount)
      .default(256),
    setting('--queue-timeout <duration>', 'how long a room waits for a free container slot')
      .argParser(asInterval)
      .default(15_000, '15s'),
    setting('--reconcile-interval <duration>', 'how often the engine’s state is reconciled with the store')
      .argParser(asInterval)
      .default(30_000, '30s'),
    setting('--drain <duration>', 'how long calls get to finish at shutdown')
      .argParser(asInterval)
      .default(5000, '5s'),
    setting('--audit-retention <duration>', 'how long audit records are kept')
      .argParser(asDuration)
      .default(90 * DAY, '90d'),
    setting('--operation-retention <duration>', 'how long finished operations are kept')
      .argParser(asDuration)
      .default(DAY, '1d'),
    setting('--output-limit <size>', 'how much operation output is kept for each tenant')
      .argParser(asSize)
      .default(512 * MIB, '512Mi'),
    setting('--log-level <level>', 'the minimum level to log').choices(levels).default('info'),
    ...kubernetesOptions(),
  ];
  for (const option of options) command.addOption(option);
  return command;
}

/** Throws a `UsageError` if the options conflict. Returns them with URLs and host names normalized for comparison. */
export function checkServeOptions(options: ServeOptions): ServeOptions {
  const { issuer, audience, jwksUrl, tenantClaim, roleClaim, roomsClaim } = options;
  if (issuer && !audience)
    throw new UsageError(
      '--issuer needs --audience. Without it, tokens for any other service would be accepted.',
    );
  if (audience && options.adminAudience === audience)
    throw new UsageError(
      '--admin-audience must differ from --audience, or an agent’s token could be an operator’s.',
    );
  if (!issuer && (audience ?? options.adminAudience ?? jwksUrl ?? tenantClaim ?? roleClaim ?? roomsClaim)) {
    throw new UsageError(
      '--audience, --jwks-url and the claim options describe an identity provider. Name it with --issuer.',
    );
  }
  if (issuer && !jwksUrl && !/^https?:$/.test(URL.parse(issuer)?.protocol ?? '')) {
    throw new UsageError('An --issuer that is not a URL needs --jwks-url.');
  }
  if (options.host === '' || options.metricsHost === '')
    throw new UsageError('An address may not be empty. Write 0.0.0.0 for every interface.');
  if (options.reconcileInterval < 100) throw new UsageError('--reconcile-interval must be 100ms or more.');
  if (options.lease < 1000) throw new UsageError('--lease must be 1s or more.');
  checkKubernetesOptions(options);
  const allowedOrigins = options.allowedOrigins?.map((text) => {
    const url = URL.parse(text);
    if (!url?.host)
      throw new UsageError(
        `--allowed-origins: "${text}" is not an origin. Write one such as https://app.example.com.`,
      );
    return `${url.protocol}//${url.host}`;
  });
  const root = options.publicUrl && new URL(options.publicUrl);
  const publicUrl = root && root.origin + root.pathname.replace(/\/(mcp\/?)?$/, '');
  return {
    ...options,
    allowedOrigins,
    publicUrl,
    allowedHosts: options.allowedHosts?.map((host) => host.replace(/:\d+$/, '')),
  };
}
