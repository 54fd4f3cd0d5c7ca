/** Parses the entries of `network.allow`, and matches hosts and addresses against them. It does no I/O. */
import { domainToASCII } from 'node:url';
import ipaddr from 'ipaddr.js';

type IpAddress = ipaddr.IPv4 | ipaddr.IPv6;

export type HostRule = { text: string; port: number | undefined } & (
  { name: string } | { range: [IpAddress, number] }
);

const isIpAddress = (text: string) => ipaddr.IPv4.isValidFourPartDecimal(text) || ipaddr.IPv6.isValid(text);

/**
 * Parses a host name, `*.domain`, `*`, an IP address or a CIDR range, each with an optional port. Returns `undefined`
 * for any other text.
 */
export function parseHostRule(text: string): HostRule | undefined {
  const [, bracketed, plain, portText] = /^(?:\[(.+)\]|([^:]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed ?? plain ?? text;
  const port = portText === undefined ? undefined : Number(portText);
  if (port === 0 || (port ?? 1) > 65_535) return undefined;
  if (isIpAddress(host))
    return { text, port, range: [ipaddr.process(host), ipaddr.process(host).kind() === 'ipv4' ? 32 : 128] };
  if (isIpAddress(host.split('/')[0] ?? '') && ipaddr.isValidCIDR(host))
    return { text, port, range: ipaddr.parseCIDR(host) };
  const [, wildcardPrefix = '', domain = ''] = /^(\*\.)?(.*?)\.?$/.exec(host) ?? [];
  const name = /^[^\s/?#@\\*]+$/.test(domain) ? domainToASCII(domain) : '';
  if (host === '*') return { text, port, name: '*' };
  return /^([\w-]+\.)*[\w-]*[a-z_-][\w-]*$/.test(name)
    ? { text, port, name: wildcardPrefix + name }
    : undefined;
}

const filterByPort = (rules: HostRule[], port: number) =>
  rules.filter((rule) => port === (rule.port ?? port));

export function isPublicAddress(address: string): boolean {
  const parsed = ipaddr.process(address);
  // Some IPv6 addresses outside 2000::/3 embed an IPv4 address, such as ::10.0.0.1.
  return (
    parsed.range() === 'unicast' && (parsed.kind() === 'ipv4' || parsed.match(ipaddr.parseCIDR('2000::/3')))
  );
}

function isAddressListed(rules: HostRule[], address: string, port: number): boolean {
  const parsed = ipaddr.process(address);
  return filterByPort(rules, port).some(
    (rule) => 'range' in rule && rule.range[0].kind() === parsed.kind() && parsed.match(rule.range),
  );
}

/** Returns whether a room may request this host and port. `host` is a URL's host name, without IPv6 brackets. */
export function isHostAllowed(rules: HostRule[], host: string, port: number): boolean {
  const hostName = host.replace(/\.$/, '');
  const matches = (name: string) =>
    name === '*' || name === hostName || (name.startsWith('*.') && hostName.endsWith(name.slice(1)));
  return (
    filterByPort(rules, port).some((rule) => 'name' in rule && matches(rule.name)) ||
    (isIpAddress(host) && isAddressListed(rules, host, port))
  );
}

/**
 * Returns whether the proxy may connect to an address that an allowed host resolved to. A private address must be on
 * the allowlist itself.
 */
export function isAddressAllowed(rules: HostRule[], address: string, port: number): boolean {
  return isPublicAddress(address) || isAddressListed(rules, address, port);
}
