import type { Option } from 'commander';
import { z } from 'zod';
import type { KubernetesOptions } from '../../app/settings.ts';
import { MIB } from '../../util/quantities.ts';
import {
  parseIntervalArg,
  parseListArg,
  parseSizeArg,
  parseBooleanArg,
  createArgParser,
  createEnvOption,
  UsageError,
} from '../options.ts';

const tolerationsSchema = z.array(
  z.strictObject({
    key: z.string().optional(),
    operator: z.enum(['', 'Equal', 'Exists', 'Lt', 'Gt']).optional(),
    value: z.string().optional(),
    effect: z.enum(['', 'NoSchedule', 'PreferNoSchedule', 'NoExecute']).optional(),
    tolerationSeconds: z.int().optional(),
  }),
);

const parseNamespaceArg = createArgParser(
  (text) => (/^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/.test(text) ? text : undefined),
  'A namespace has up to 63 lowercase letters, digits and dashes.',
);

const parseSelectorArg = createArgParser((text) => {
  const pairs = parseListArg(text).map((label) => label.split('='));
  if (pairs.some((pair) => pair.length !== 2 || !pair[0])) return undefined;
  return Object.fromEntries(pairs.map(([name = '', value = '']) => [name, value]));
}, 'Write labels such as pool=rooms,kubernetes.io/arch=amd64.');

const createJsonArgParser = <T>(schema: z.ZodType<T>, example: string) =>
  createArgParser((text) => {
    try {
      return schema.parse(JSON.parse(text));
    } catch {
      return undefined;
    }
  }, `Write JSON such as '${example}'.`);
const parseTolerationsArg = createJsonArgParser(
  tolerationsSchema,
  '[{"key": "rooms", "operator": "Exists"}]',
);
const parseAnnotationsArg = createJsonArgParser(
  z.record(z.string(), z.string()),
  '{"example.com/name": "value"}',
);

const parseCpusArg = createArgParser((text) => {
  const [, amount, milli] = /^(\d*\.?\d+)(m?)$/.exec(text) ?? [];
  return Number(amount) / (milli ? 1000 : 1) || undefined;
}, 'Write CPUs such as 0.5 or 50m.');

export function createKubernetesOptions(): Option[] {
  return [
    createEnvOption('--rooms-namespace <name>', 'the namespace for the rooms’ Pods').argParser(
      parseNamespaceArg,
    ),
    createEnvOption(
      '--runtime-image <image>',
      'this release’s Warroom image, which has the Pods’ supervisor',
    ),
    createEnvOption('--base-image <image>', 'the image for sandboxes that do not name one'),
    createEnvOption('--storage-class <name>', 'the storage class for workspaces (default: the cluster’s)'),
    createEnvOption(
      '--space-storage-class <name>',
      'the storage class for spaces, which several nodes must be able to mount',
    ),
    createEnvOption('--runtime-class <name>', 'the RuntimeClass for sandboxes that do not name a runtime'),
    createEnvOption(
      '--node-selector <labels>',
      'the rooms’ node selector, as comma-separated NAME=VALUE',
    ).argParser(parseSelectorArg),
    createEnvOption('--tolerations <json>', 'the rooms’ tolerations').argParser(parseTolerationsArg),
    createEnvOption('--pod-annotations <json>', 'more annotations for the rooms’ Pods').argParser(
      parseAnnotationsArg,
    ),
    createEnvOption(
      '--pull-secrets <names>',
      'image pull Secrets in the rooms’ namespace, comma-separated',
    ).argParser(parseListArg),
    createEnvOption('--cpu-request <cpus>', 'the CPU request of a room’s Pod')
      .argParser(parseCpusArg)
      .default(0.05, '50m'),
    createEnvOption('--memory-request <size>', 'the memory request of a room’s Pod')
      .argParser(parseSizeArg)
      .default(64 * MIB, '64Mi'),
    createEnvOption('--start-timeout <duration>', 'how long a Pod may take to start, pulls included')
      .argParser(parseIntervalArg)
      .default(300_000, '5m'),
    createEnvOption(
      '--allow-open-network [true|false]',
      'serve rooms even if NetworkPolicy is not enforced',
    ).argParser(parseBooleanArg),
  ].map((option) => option.helpGroup('With --engine kubernetes:'));
}

export function validateKubernetesOptions(options: KubernetesOptions & { engine: string }): void {
  const { engine, roomsNamespace, runtimeImage, baseImage, storageClass, runtimeClass, nodeSelector } =
    options;
  if (engine === 'kubernetes' && !(roomsNamespace && runtimeImage))
    throw new UsageError(
      '--engine kubernetes needs --rooms-namespace and --runtime-image. The Helm chart sets both.',
    );
  const kubernetesOnlyValues = [
    roomsNamespace,
    runtimeImage,
    baseImage,
    storageClass,
    runtimeClass,
    nodeSelector,
  ];
  if (
    engine !== 'kubernetes' &&
    [...kubernetesOnlyValues, options.tolerations, options.pullSecrets].some(Boolean)
  )
    throw new UsageError('Flags such as --rooms-namespace and --runtime-class need --engine kubernetes.');
}
