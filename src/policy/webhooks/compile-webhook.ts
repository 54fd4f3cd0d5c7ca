import { checkArguments } from '../commands/check-arguments.ts';
import { getErrorMessage } from '../../errors.ts';
import { BASE_LAYER, type LayerEntry } from '../layers/layer.ts';
import { didYouMean } from '../../util/message-text.ts';
import { toLayerName } from '../policy-set.ts';
import type { Webhook, Policy } from '../policy.ts';
import type { Problem, ProblemReport } from '../problems.ts';
import {
  type ReferenceResolver,
  collectSecrets,
  renderInterpolated,
} from '../references/reference-resolver.ts';
import type { WebhookEntry } from '../schema/webhook.ts';

export function compileWebhook(
  name: string,
  { value, layer, document }: LayerEntry<WebhookEntry>,
  references: ReferenceResolver,
  report: ProblemReport,
): Webhook {
  const secret = references.compile(value.secret, document.file, report.at('secret'));
  if (
    renderInterpolated(secret, undefined) === '' ||
    secret.some((part) => typeof part === 'object' && 'caller' in part)
  )
    report.at('secret').error('A webhook needs a secret that is not empty.');
  if (
    layer.startsWith('tenants/') &&
    !`${toLayerName({ tenant: value.tenant, name: value.room })}/`.startsWith(`${layer}/`)
  )
    report.error(`A webhook in the layer ${layer} cannot serve another tenant or room.`);
  return {
    ...value,
    name,
    route: value.route ?? `/hooks/${name}`,
    secret,
    secrets: collectSecrets([secret]),
    createProblem: (severity, key, message) =>
      document.locate({ severity, yamlPath: ['hooks', name, key], message }),
  };
}

/** Returns the first problem with a webhook's role, tool or arguments, or `undefined` if there is none. */
function findWebhookProblem(webhook: Webhook, { roles, roleNames, commands }: Policy): Problem | undefined {
  const [role, command] = [roles.get(webhook.role), commands.get(webhook.tool)];
  if (!role && roleNames.has(webhook.role))
    return webhook.createProblem('warning', 'role', 'This role is broken or removed, so deliveries fail.');
  if (!role)
    return webhook.createProblem(
      'error',
      'role',
      `There is no role "${webhook.role}".${didYouMean(webhook.role, roles.keys())}`,
    );
  if (!command)
    return webhook.createProblem(
      'error',
      'tool',
      `The policy has no command "${webhook.tool}".${didYouMean(webhook.tool, commands.keys())}`,
    );
  if (!role.tools.has(webhook.tool))
    return webhook.createProblem('error', 'tool', `The role "${webhook.role}" does not have this tool.`);
  try {
    checkArguments(new Map([...command.parameters].filter(([, { stdin }]) => !stdin)), webhook.arguments);
    return undefined;
  } catch (error) {
    return webhook.createProblem('error', 'arguments', getErrorMessage(error));
  }
}

/** A webhook, together with the result of checking it against one layer's policy. */
export interface CheckedWebhook {
  webhook: Webhook;
  /** The problem that applies if this layer's policy serves the webhook. */
  problem: Problem | undefined;
}

/**
 * Checks the webhooks that a layer may have to serve, and groups them by the name of their tenant's or room's layer.
 * If that layer exists, it serves them instead. It inherits only its own group, so it never has to iterate over the
 * webhooks of other tenants.
 */
export function groupWebhooks(
  layer: string,
  candidates: Webhook[],
  policy: Policy,
): Map<string, CheckedWebhook[]> {
  const groups = new Map<string, CheckedWebhook[]>();
  for (const webhook of candidates.filter((each) => policy.webhooks.get(each.name) === each)) {
    const key = toLayerName({
      tenant: webhook.tenant,
      name: layer === BASE_LAYER ? undefined : webhook.room,
    });
    const group = groups.get(key) ?? [];
    group.push({ webhook, problem: findWebhookProblem(webhook, policy) });
    groups.set(key, group);
  }
  return groups;
}
