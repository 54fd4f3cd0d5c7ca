import { fetchAdminJson, type SignedInOperator, appendQuery } from './admin-api.ts';
import { type DomChild, h, patchChildren } from './dom.ts';
import {
  confirmButton,
  card,
  selectInput,
  labelledField,
  formElement,
  pageHeading,
  liveView,
  toErrorText,
  mutedText,
  dataTable,
  timestamp,
} from './components.ts';

interface Revocation {
  tenant: string;
  kind: string;
  value: string;
  author: string;
  at: string;
}

/** Renders the page on which an operator revokes tokens and subjects, and lifts revocations. */
export function accessPage({ tenants }: SignedInOperator): DomChild {
  const revocationList = liveView(async () => {
    const rows = (await fetchAdminJson<{ revocations: Revocation[] }>('revocations')).revocations.map(
      ({ tenant, kind, value, author, at }) => {
        const path = appendQuery('revocations', { tenant, kind, value });
        return [
          tenant,
          kind,
          h('code', {}, value),
          author,
          timestamp(at),
          confirmButton('Lift', path, `Lift the revocation of the ${kind} ${value}?`, () =>
            fetchAdminJson(path, 'DELETE').then(() => revocationList.refresh()),
          ),
        ];
      },
    );
    return dataTable(['Tenant', 'Kind', 'Value', 'By', 'Since', 'Action'], rows, 'Nothing is revoked.');
  });

  const [statusLine, errorLine] = [h('p', { role: 'status' }), h('p', { role: 'alert' })];
  const value = h('input', { name: 'value', required: true, autocomplete: 'off' });
  const revoke = async (values: Record<string, string>) => {
    for (const line of [statusLine, errorLine]) patchChildren(line);
    const { unconfirmedReplicas: silent } = await fetchAdminJson<{ unconfirmedReplicas: number }>(
      'revocations',
      'POST',
      values,
    );
    patchChildren(
      statusLine,
      silent > 0
        ? `Revoked. Replicas that have not confirmed it: ${silent}. They will apply it within seconds.`
        : 'Revoked on every replica.',
    );
    value.value = '';
    await revocationList.refresh();
  };
  const tenant = tenants.includes('*')
    ? h('input', { name: 'tenant', required: true, value: '*' })
    : selectInput('tenant', tenants);
  const fields = [
    labelledField('Tenant', tenant),
    labelledField('Kind', selectInput('kind', ['subject', 'token'])),
    labelledField('Subject, token or token ID', value, true),
    h('button', { class: 'danger' }, 'Revoke'),
  ];
  const submit = (values: Record<string, string>) =>
    void revoke(values).catch((error: unknown) => patchChildren(errorLine, toErrorText(error)));
  return [
    pageHeading('Access'),
    card(
      'Revoke',
      formElement(submit, fields),
      mutedText(
        'A revocation lasts until it is lifted. Running commands continue: to stop them, cancel them or close their room.',
      ),
      statusLine,
      errorLine,
    ),
    card('Revoked', revocationList),
  ];
}
