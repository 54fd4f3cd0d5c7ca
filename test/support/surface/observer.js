// Preloaded into a gateway with `--import`. It replies to any message from its parent with facts about the commands,
// routes and metrics that the gateway has declared. It instruments the libraries, so it does not depend on any file
// or name in src.
import { Command } from 'commander';
import express from 'express';
import { Registry } from 'prom-client';

/** Wraps a method so that, after each call, `listener` is called with the receiver and the arguments. */
function spyOnMethod(owner, method, listener) {
  const original = owner[method];
  owner[method] = function (...args) {
    const result = original.apply(this, args);
    listener(this, ...args);
    return result;
  };
}

let program;
const apps = [];
const metrics = [];
/** Express does not keep the path at which a router is mounted. */
const mountPaths = new WeakMap();
spyOnMethod(Command.prototype, 'parseAsync', (command) => (program = command));
spyOnMethod(express.application, 'init', (app) => apps.push(app));
spyOnMethod(Registry.prototype, 'registerMetric', (_, metric) => metrics.push(metric));
spyOnMethod(express.Router.prototype, 'use', ({ stack }, path) => {
  for (const layer of stack.filter((each) => !mountPaths.has(each)))
    mountPaths.set(layer, typeof path === 'string' && path !== '/' ? path : '');
});

function* describeFlag(command, option) {
  const subject = `${command} ${option.long}`;
  const isRequired = option.mandatory && option.defaultValue === undefined;
  yield isRequired ? `${command}: requires ${option.long}` : `${subject}: optional`;
  if (!option.required) yield `${subject}: switch`;
  if (option.argChoices) yield* option.argChoices.map((each) => `${subject}: value "${each}"`);
  else if (option.required || option.optional) yield `${subject}: string`;
  if (option.variadic) yield `${subject}: variadic`;
  if (option.short) yield `${subject}: short ${option.short}`;
  if (option.envVar) yield `${subject}: variable ${option.envVar}`;
  if (option.defaultValue !== undefined)
    yield `${subject}: default ${option.defaultValueDescription ?? JSON.stringify(option.defaultValue)}`;
}

function* describeCommand(parent, command) {
  for (const name of [command.name(), ...command.aliases()]) {
    const subject = `${parent} ${name}`;
    yield `${subject}: exists`;
    for (const [index, { required, variadic }] of command.registeredArguments.entries()) {
      const argument = `argument ${index + 1}`;
      yield required ? `${subject}: requires ${argument}` : `${subject} ${argument}: optional`;
      yield `${subject} ${argument}: string`;
      if (variadic) yield `${subject} ${argument}: variadic`;
    }
    for (const option of command.options) yield* describeFlag(subject, option);
    for (const child of command.commands) yield* describeCommand(subject, child);
  }
}

/** Yields each route as `PATH METHOD`. Parameter names are normalized, because clients never see them. */
function* listRoutes({ stack }, prefix = '') {
  for (const layer of stack) {
    if (layer.handle.stack) yield* listRoutes(layer.handle, prefix + mountPaths.get(layer));
    if (!layer.route) continue;
    const { path: paths, methods } = layer.route;
    const verbs = methods._all || methods.trace ? ['all'] : Object.keys(methods);
    for (const path of [paths].flat()) {
      const normalizedPath = (prefix + path).replace(/:\w+/g, ':name').replace(/\*\w+/g, '*path');
      yield* verbs.map((verb) => `${normalizedPath} ${verb.toUpperCase()}`);
    }
  }
}

function describeRoutes(app) {
  const routes = [...listRoutes(app.router)];
  const port = routes.includes('/healthz GET')
    ? 'public'
    : routes.includes('/metrics GET')
      ? 'metrics'
      : 'peer';
  return routes.map((route) => `route ${port} ${route}: exists`);
}

function describeMetric({ name, type, labelNames }) {
  return [type, ...labelNames.map((label) => `label ${label}`)].map(
    (assertion) => `metric ${name}: ${assertion}`,
  );
}

process.on('message', () =>
  process.send([
    ...describeCommand('command', program),
    ...apps.flatMap(describeRoutes),
    ...metrics.filter(({ name }) => name.startsWith('warroom_')).flatMap(describeMetric),
  ]),
);
