// Is preloaded into a gateway, whose clock then starts at TEST_CLOCK_START and runs on from there.
const SystemDate = Date;
const offset = Date.parse(process.env.TEST_CLOCK_START) - Date.now();
const now = () => SystemDate.now() + offset;

globalThis.Date = new Proxy(SystemDate, {
  construct: (target, args, subclass) =>
    Reflect.construct(target, args.length > 0 ? args : [now()], subclass),
  get: (target, key) => (key === 'now' ? now : target[key]),
});
