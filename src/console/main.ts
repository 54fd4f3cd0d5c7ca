/** The console's entry point. Signs the operator in, and renders the page that the URL's hash names. */
import { accessPage } from './access-page.ts';
import { fetchAdminJson, onUnauthorized, type SignedInOperator, tabSession } from './admin-api.ts';
import { auditPage } from './audit-page.ts';
import { type DomChild, populateElement, h } from './dom.ts';
import { overviewPage } from './overview-page.ts';
import { card, labelledField, formElement, pageHeading, toErrorText } from './components.ts';
import { rolesPage } from './roles-page.ts';
import { roomPage } from './room-page.ts';

const NAVIGATION = ['Overview', 'Audit', 'Roles', 'Access'];
let operator: SignedInOperator | undefined;

/** Forgets the token and shows the sign-in form, with `reason` as its error message. */
function signOut(reason = ''): void {
  operator = undefined;
  tabSession.token = '';
  const token = h('input', { name: 'token', type: 'password', required: true, autocomplete: 'off' });
  const submit = ({ token: enteredToken = '' }: Record<string, string>) => {
    tabSession.token = enteredToken.replace(/[^!-~]/g, '');
    void signIn();
  };
  const help = h(
    'p',
    { class: 'quiet' },
    'Create one with ',
    h('code', {}, "warroom token --admin --tenant '*'"),
  );
  const fields = formElement(
    submit,
    labelledField('Admin token', token, true),
    h('button', { class: 'primary' }, 'Sign in'),
  );
  populateElement(
    document.body,
    {},
    h(
      'main',
      { class: 'narrow' },
      pageHeading('Warroom'),
      card('Sign in', fields, h('p', { role: 'alert' }, reason), help),
    ),
  );
  token.focus();
}

async function signIn(): Promise<void> {
  try {
    operator = await fetchAdminJson<SignedInOperator>('me');
    renderApp();
  } catch (error) {
    signOut(toErrorText(error));
  }
}

function renderPage(name: string, query: URLSearchParams, signedIn: SignedInOperator): DomChild {
  if (name === 'room') return roomPage(query);
  if (name === 'audit') return auditPage(query);
  if (name === 'roles') return rolesPage(query);
  return name === 'access' ? accessPage(signedIn) : overviewPage(signedIn.tenants.includes('*'));
}

function renderApp(): void {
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
  populateElement(
    document.body,
    {},
    header,
    h('main', {}, renderPage(name, new URLSearchParams(query), operator)),
  );
  const title = document.querySelector('h1');
  document.title = `${title?.textContent} · Warroom`;
  title?.focus();
}

onUnauthorized((message) => {
  if (operator) signOut(message);
});
addEventListener('hashchange', renderApp);
if (tabSession.token) void signIn();
else signOut();
