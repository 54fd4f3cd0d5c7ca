/** The console's entry point. Signs the operator in, and renders the page that the URL's hash names. */
import { accessPage } from './access.ts';
import { ask, onUnauthorized, type Operator, session } from './api.ts';
import { auditPage } from './audit.ts';
import { type Child, fill, h } from './dom.ts';
import { overviewPage } from './overview.ts';
import { card, field, form, heading, messageOf } from './parts.ts';
import { rolesPage } from './roles.ts';
import { roomPage } from './room.ts';

const NAVIGATION = ['Overview', 'Audit', 'Roles', 'Access'];
let operator: Operator | undefined;

/** Forgets the token and shows the sign-in form, with `reason` as its error message. */
function signOut(why = ''): void {
  operator = undefined;
  session.token = '';
  const token = h('input', { name: 'token', type: 'password', required: true, autocomplete: 'off' });
  const submit = ({ token: given = '' }: Record<string, string>) => {
    session.token = given.replace(/[^!-~]/g, '');
    void signIn();
  };
  const help = h(
    'p',
    { class: 'quiet' },
    'Create one with ',
    h('code', {}, "warroom token --admin --tenant '*'"),
  );
  const fields = form(
    submit,
    field('Admin token', token, true),
    h('button', { class: 'primary' }, 'Sign in'),
  );
  fill(
    document.body,
    {},
    h(
      'main',
      { class: 'narrow' },
      heading('Warroom'),
      card('Sign in', fields, h('p', { role: 'alert' }, why), help),
    ),
  );
  token.focus();
}

async function signIn(): Promise<void> {
  try {
    operator = await ask<Operator>('me');
    show();
  } catch (error) {
    signOut(messageOf(error));
  }
}

function pageFor(name: string, query: URLSearchParams, who: Operator): Child {
  if (name === 'room') return roomPage(query);
  if (name === 'audit') return auditPage(query);
  if (name === 'roles') return rolesPage(query);
  return name === 'access' ? accessPage(who) : overviewPage(who.tenants.includes('*'));
}

function show(): void {
  if (!operator) return;
  const [name = '', query] = (location.hash.slice(1) || 'overview').split('?');
  const links = NAVIGATION.map((label) =>
    h(
      'a',
      { href: `#${label.toLowerCase()}`, 'aria-current': label.toLowerCase() === name && 'page' },
      label,
    ),
  );
  const scope = operator.tenants.includes('*') ? 'all tenants' : operator.tenants.join(', ');
  const header = h(
    'header',
    {},
    h('strong', {}, 'Warroom'),
    h('nav', {}, links),
    h('span', { class: 'quiet' }, `${operator.subject}, for ${scope}`),
    h('button', { onclick: () => signOut() }, 'Sign out'),
  );
  fill(document.body, {}, header, h('main', {}, pageFor(name, new URLSearchParams(query), operator)));
  const title = document.querySelector('h1');
  document.title = `${title?.textContent} · Warroom`;
  title?.focus();
}

onUnauthorized((message) => {
  if (operator) signOut(message);
});
addEventListener('hashchange', show);
if (session.token) void signIn();
else signOut();
