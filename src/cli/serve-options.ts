import type { Command } from 'commander';
import { MIB } from '../policy/quantities.ts';
import type { LogLevel } from '../telemetry/log.ts';
import { checkKubernetesOptions, type KubernetesOptions, kubernetesOptions } from './kubernetes-options.ts';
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

export interface ServeOptions extends KubernetesOptions {
  policy: string;
  host: string;
  port: number;
  metricsHost?: string;
  metricsPort: number;
  data: string;
  publicUrl?: string;
  allowedHosts?: string[];
  allowedOrigins?: string[];
  bodyLimit: number;
  issuer?: string;
  audience?: string;
  adminAudience?: string;
  jwksUrl?: string;
  tenantClaim?: string;
  roleClaim?: string;
  roomsClaim?: string;
  signingKey?: string;
  vaultKey?: string;
  database?: string;
  startEmpty?: boolean;
  peerHost?: string;
  peerPort: number;
  lease: number;
  engine: 'docker' | 'kubernetes';
  nodeImage?: string;
  maxContainers: number;
  queueTimeout: number;
  reconcileInterval: number;
  drain: number;
  auditRetention: number;
  operationRetention: number;
  outputLimit: number;
  logLevel: LogLevel;
}

export function addServeOptions(command: Command): Command {
  const levels: LogLevel[] = ['debug', 'info', 'warn', 'error', 'silent'];
  const options = [
    policyOption(),
    setting('--host <address>', 'the address to listen on').default('127.0.0.1'),
    setting('--port <port>', 'the port for MCP; 0 takes any free one').argParser(asPort).default(8787),
    setting('--metrics-host <address>', 'the address for /metrics (default: that of --host)'),
    setting('--metrics-port <port>', 'the port for /metrics').argParser(asPort).default(9464),
    dataOption(),
    signingKeyOption(),
    vaultKeyOption(),
    setting('--database <url>', 'the store: sqlite:PATH or postgres://… (default: a file in --data)'),
    setting('--start-empty [true|false]', 'start on an empty store although the rooms are in another')
      .preset('true')
      .argParser(asSwitch),
    setting('--peer-host <address>', 'where other replicas reach this one (default: from --host)'),
    setting('--peer-port <port>', 'the port for them; 0 takes any free one').argParser(asPort).default(0),
    setting('--lease <duration>', 'how long the rooms of a silent replica wait for it')
      .argParser(asInterval)
      .default(10_000, '10s'),
    setting('--engine <name>', 'what makes containers').choices(['docker', 'kubernetes']).default('docker'),
    setting('--public-url <url>', 'the URL under which clients reach the gateway').argParser(asUrl),
    setting('--allowed-hosts <names>', 'more names for the Host header, with commas').argParser(asList),
    setting('--allowed-origins <origins>', 'origins whose pages may call, with commas').argParser(asList),
    setting('--body-limit <size>', 'the largest MCP request')
      .argParser(asSize)
      .default(8 * MIB, '8Mi'),
    setting('--issuer <url>', 'trust this identity provider, and not the gateway’s own key'),
    setting('--audience <name>', 'the audience of its tokens'),
    setting('--admin-audience <name>', 'the audience of its tokens for operators'),
    setting('--jwks-url <url>', 'its keys, where it has no discovery').argParser(asUrl),
    setting('--tenant-claim <path>', 'where its tokens hold the tenant (default: tenant)'),
    setting('--role-claim <path>', 'where they hold the role (default: role)'),
    setting('--rooms-claim <path>', 'where they hold the rooms (default: rooms)'),
    setting('--node-image <image>', 'take roomd’s Node from this image, and not from the gateway'),
    setting('--max-containers <count>', 'the most that this gateway runs').argParser(asCount).default(256),
    setting('--queue-timeout <duration>', 'how long a room waits for a place on the host')
      .argParser(asInterval)
      .default(15_000, '15s'),
    setting('--reconcile-interval <duration>', 'how often engine and store are compared')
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
    setting('--output-limit <size>', 'how much of their output is kept for each tenant')
      .argParser(asSize)
      .default(512 * MIB, '512Mi'),
    setting('--log-level <level>', 'what to log').choices(levels).default('info'),
    ...kubernetesOptions(),
  ];
  for (const option of options) command.addOption(option);
  return command;
}

/** Checks what the options say about each other, and gives URLs the form in which they are compared. */
export function checkServeOptions(options: ServeOptions): ServeOptions {
  const { issuer, audience, jwksUrl, tenantClaim, roleClaim, roomsClaim } = options;
  if (issuer && !audience)
    throw new UsageError('--issuer needs --audience, or a token for any other service would be let in.');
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
    throw new UsageError('An --issuer that is no URL needs --jwks-url.');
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
        `--allowed-origins: "${text}" is no origin. Write one such as https://app.example.com.`,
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
