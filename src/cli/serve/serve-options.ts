import type { Command } from 'commander';
import { ENGINE_NAMES, type ServeOptions } from '../../app/settings.ts';
import { MIB } from '../../util/quantities.ts';
import type { LogLevel } from '../../telemetry/log.ts';
import { validateKubernetesOptions, createKubernetesOptions } from './kubernetes-options.ts';
import {
  parseCountArg,
  parseDurationArg,
  parseIntervalArg,
  parseListArg,
  parsePortArg,
  parseSizeArg,
  parseBooleanArg,
  parseUrlArg,
  createDataOption,
  createPolicyOption,
  createEnvOption,
  createSigningKeyOption,
  UsageError,
  createVaultKeyOption,
} from '../options.ts';

const DAY_MS = 86_400_000;

export function addServeOptions(command: Command): Command {
  const levels: LogLevel[] = ['debug', 'info', 'warn', 'error', 'silent'];
  const options = [
    createPolicyOption(),
    createEnvOption('--host <address>', 'the address to listen on').default('127.0.0.1'),
    createEnvOption('--port <port>', 'the port for MCP; 0 picks a free one')
      .argParser(parsePortArg)
      .default(8787),
    createEnvOption('--metrics-host <address>', 'the address for /metrics (default: the same as --host)'),
    createEnvOption('--metrics-port <port>', 'the port for /metrics').argParser(parsePortArg).default(9464),
    createDataOption(),
    createSigningKeyOption(),
    createVaultKeyOption(),
    createEnvOption('--database <url>', 'the store: sqlite:PATH or postgres://… (default: a file in --data)'),
    createEnvOption(
      '--start-empty [true|false]',
      'start on an empty store even if another store has the rooms',
    ).argParser(parseBooleanArg),
    createEnvOption(
      '--peer-host <address>',
      'the address at which other replicas reach this one (default: from --host)',
    ),
    createEnvOption('--peer-port <port>', 'the port for other replicas; 0 picks a free one')
      .argParser(parsePortArg)
      .default(0),
    createEnvOption('--lease <duration>', 'how long an unresponsive replica keeps its rooms')
      .argParser(parseIntervalArg)
      .default(10_000, '10s'),
    createEnvOption('--engine <name>', 'the container engine').choices(ENGINE_NAMES).default('docker'),
    createEnvOption('--public-url <url>', 'the URL at which clients reach the gateway').argParser(
      parseUrlArg,
    ),
    createEnvOption(
      '--allowed-hosts <names>',
      'more names to accept in the Host header, comma-separated',
    ).argParser(parseListArg),
    createEnvOption(
      '--allowed-origins <origins>',
      'browser origins that may call the gateway, comma-separated',
    ).argParser(parseListArg),
    createEnvOption('--body-limit <size>', 'the maximum size of an MCP request')
      .argParser(parseSizeArg)
      .default(8 * MIB, '8Mi'),
    createEnvOption('--issuer <url>', 'trust this OIDC identity provider instead of the gateway’s own key'),
    createEnvOption('--audience <name>', 'the audience that the provider’s agent tokens must have'),
    createEnvOption('--admin-audience <name>', 'the audience that the provider’s operator tokens must have'),
    createEnvOption('--jwks-url <url>', 'the provider’s keys, if it does not support discovery').argParser(
      parseUrlArg,
    ),
    createEnvOption('--tenant-claim <path>', 'the token claim that has the tenant (default: tenant)'),
    createEnvOption('--role-claim <path>', 'the token claim that has the role (default: role)'),
    createEnvOption('--rooms-claim <path>', 'the token claim that has the rooms (default: rooms)'),
    createEnvOption('--node-image <image>', 'take Node for the rooms’ supervisor from this image'),
    createEnvOption('--max-containers <count>', 'the maximum number of containers on this gateway')
      .argParser(parseCountArg)
      .default(256),
    createEnvOption('--queue-timeout <duration>', 'how long a room waits for a free container slot')
      .argParser(parseIntervalArg)
      .default(15_000, '15s'),
    createEnvOption(
      '--reconcile-interval <duration>',
      'how often the engine’s state is reconciled with the store',
    )
      .argParser(parseIntervalArg)
      .default(30_000, '30s'),
    createEnvOption('--drain <duration>', 'how long calls get to finish at shutdown')
      .argParser(parseIntervalArg)
      .default(5000, '5s'),
    createEnvOption('--audit-retention <duration>', 'how long audit records are kept')
      .argParser(parseDurationArg)
      .default(90 * DAY_MS, '90d'),
    createEnvOption('--operation-retention <duration>', 'how long finished operations are kept')
      .argParser(parseDurationArg)
      .default(DAY_MS, '1d'),
    createEnvOption('--output-limit <size>', 'how much operation output is kept for each tenant')
      .argParser(parseSizeArg)
      .default(512 * MIB, '512Mi'),
    createEnvOption('--log-level <level>', 'the minimum level to log').choices(levels).default('info'),
    ...createKubernetesOptions(),
  ];
  for (const option of options) command.addOption(option);
  return command;
}

/** Throws a `UsageError` if the options conflict. Returns them with URLs and host names normalized for comparison. */
export function validateServeOptions(options: ServeOptions): ServeOptions {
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
  validateKubernetesOptions(options);
  const allowedOrigins = options.allowedOrigins?.map((text) => {
    const url = URL.parse(text);
    if (!url?.host)
      throw new UsageError(
        `--allowed-origins: "${text}" is not an origin. Write one such as https://app.example.com.`,
      );
    return `${url.protocol}//${url.host}`;
  });
  const parsedPublicUrl = options.publicUrl && new URL(options.publicUrl);
  const publicUrl =
    parsedPublicUrl && parsedPublicUrl.origin + parsedPublicUrl.pathname.replace(/\/(mcp\/?)?$/, '');
  return {
    ...options,
    allowedOrigins,
    publicUrl,
    allowedHosts: options.allowedHosts?.map((host) => host.replace(/:\d+$/, '')),
  };
}
