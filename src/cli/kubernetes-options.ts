import type { Option } from 'commander';
import { z } from 'zod';
import type { KubernetesOptions } from '../app/settings.ts';
import { MIB } from '../policy/quantities.ts';
import { asInterval, asList, asSize, asSwitch, parser, setting, UsageError } from './options.ts';

const tolerations = z.array(
  z.strictObject({
    key: z.string().optional(),
    operator: z.enum(['', 'Equal', 'Exists', 'Lt', 'Gt']).optional(),
    value: z.string().optional(),
    effect: z.enum(['', 'NoSchedule', 'PreferNoSchedule', 'NoExecute']).optional(),
    tolerationSeconds: z.int().optional(),
  }),
);

const asNamespace = parser(
  (text) => (/^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/.test(text) ? text : undefined),
  'A namespace has up to 63 lowercase letters, digits and dashes.',
);

const asSelector = parser((text) => {
  const pairs = asList(text).map((each) => each.split('='));
  if (pairs.some((pair) => pair.length !== 2 || !pair[0])) return undefined;
  return Object.fromEntries(pairs.map(([name = '', value = '']) => [name, value]));
}, 'Write labels such as pool=rooms,kubernetes.io/arch=amd64.');

const asJson = <T>(schema: z.ZodType<T>, example: string) =>
  parser((text) => {
    try {
      return schema.parse(JSON.parse(text));
    } catch {
      return undefined;
    }
  }, `Write JSON such as '${example}'.`);
const asTolerations = asJson(tolerations, '[{"key": "rooms", "operator": "Exists"}]');
const asAnnotations = asJson(z.record(z.string(), z.string()), '{"example.com/name": "value"}');

const asCpus = parser((text) => {
  const [, amount, milli] = /^(\d*\.?\d+)(m?)$/.exec(text) ?? [];
  return Number(amount) / (milli ? 1000 : 1) || undefined;
}, 'Write CPUs such as 0.5 or 50m.');

export function kubernetesOptions(): Option[] {
  return [
    setting('--rooms-namespace <name>', 'the namespace for the rooms’ Pods').argParser(asNamespace),
    setting('--runtime-image <image>', 'this release’s Warroom image, from which Pods get roomd'),
    setting('--base-image <image>', 'the image for sandboxes that do not name one'),
    setting('--storage-class <name>', 'the storage class for workspaces (default: the cluster’s)'),
    setting(
      '--space-storage-class <name>',
      'the storage class for spaces, which several nodes must be able to mount',
    ),
    setting('--runtime-class <name>', 'the RuntimeClass for sandboxes that do not name a runtime'),
    setting('--node-selector <labels>', 'the rooms’ node selector, as comma-separated NAME=VALUE').argParser(
      asSelector,
    ),
    setting('--tolerations <json>', 'the rooms’ tolerations').argParser(asTolerations),
    setting('--pod-annotations <json>', 'more annotations for the rooms’ Pods').argParser(asAnnotations),
    setting(
      '--pull-secrets <names>',
      'image pull Secrets in the rooms’ namespace, comma-separated',
    ).argParser(asList),
    setting('--cpu-request <cpus>', 'the CPU request of a room’s Pod').argParser(asCpus).default(0.05, '50m'),
    setting('--memory-request <size>', 'the memory request of a room’s Pod')
      .argParser(asSize)
      .default(64 * MIB, '64Mi'),
    setting('--start-timeout <duration>', 'how long a Pod may take to start, pulls included')
      .argParser(asInterval)
      .default(300_000, '5m'),
    setting('--allow-open-network [true|false]', 'serve rooms even if NetworkPolicy is not enforced')
      .preset('true')
      .argParser(asSwitch),
  ].map((option) => option.helpGroup('With --engine kubernetes:'));
}

export function checkKubernetesOptions(options: KubernetesOptions & { engine: string }): void {
  const { engine, roomsNamespace, runtimeImage, baseImage, storageClass, runtimeClass, nodeSelector } =
    options;
  if (engine === 'kubernetes' && !(roomsNamespace && runtimeImage))
    throw new UsageError(
      '--engine kubernetes needs --rooms-namespace and --runtime-image. The Helm chart sets both.',
    );
  const given = [roomsNamespace, runtimeImage, baseImage, storageClass, runtimeClass, nodeSelector];
  if (engine !== 'kubernetes' && [...given, options.tolerations, options.pullSecrets].some(Boolean))
    throw new UsageError('Flags such as --rooms-namespace and --runtime-class need --engine kubernetes.');
}
