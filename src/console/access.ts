import { ask, type Operator, withQuery } from './api.ts';
import { type Child, h, patch } from './dom.ts';
import { action, card, choice, field, form, heading, live, messageOf, quiet, table, time } from './parts.ts';

interface Revocation {
  tenant: string;
  kind: string;
  value: string;
  author: string;
  at: string;
}

/** Renders the page on which an operator revokes tokens and subjects, and lifts revocations. */
export function accessPage({ tenants }: Operator): Child {
  const list = live(async () => {
    const rows = (await ask<{ revocations: Revocation[] }>('revocations')).revocations.map(
      ({ tenant, kind, value, author, at }) => {
        const path = withQuery('revocations', { tenant, kind, value });
        return [
          tenant,
          kind,
          h('code', {}, value),
          author,
          time(at),
          action('Lift', path, `Lift the revocation of the ${kind} ${value}?`, () =>
            ask(path, 'DELETE').then(() => list.refresh()),
          ),
        ];
      },
    );
    return table(['Tenant', 'Kind', 'Value', 'By', 'Since', 'Action'], rows, 'Nothing is revoked.');
  });

  const [done, problem] = [h('p', { role: 'status' }), h('p', { role: 'alert' })];
  const value = h('input', { name: 'value', required: true, autocomplete: 'off' });
  const revoke = async (values: Record<string, string>) => {
    for (const line of [done, problem]) patch(line);
    const { unconfirmedReplicas: silent } = await ask<{ unconfirmedReplicas: number }>(
      'revocations',
      'POST',
      values,
    );
    patch(
      done,
      silent > 0
        ? `Revoked. Replicas that have not confirmed it: ${silent}. They will apply it within seconds.`
        : 'Revoked on every replica.',
    );
    value.value = '';
    await list.refresh();
  };
  const tenant = tenants.includes('*')
    ? h('input', { name: 'tenant', required: true, value: '*' })
    : choice('tenant', tenants);
  const fields = [
    field('Tenant', tenant),
    field('Kind', choice('kind', ['subject', 'token'])),
    field('Subject, token or token ID', value, true),
    h('button', { class: 'danger' }, 'Revoke'),
  ];
  const submit = (values: Record<string, string>) =>
    void revoke(values).catch((error: unknown) => patch(problem, messageOf(error)));
  return [
    heading('Access'),
    card(
      'Revoke',
      form(submit, fields),
      quiet(
        'A revocation lasts until it is lifted. Running commands continue: to stop them, cancel them or close their room.',
      ),
      done,
      problem,
    ),
    card('Revoked', list),
  ];
}
