// Preloaded into a gateway with `--import`. It shifts the gateway's clock so that it starts at TEST_CLOCK_START.
const SystemDate = Date;
const offset = Date.parse(process.env.TEST_CLOCK_START) - Date.now();
const now = () => SystemDate.now() + offset;

globalThis.Date = new Proxy(SystemDate, {
  construct: (target, args, subclass) =>
    Reflect.construct(target, args.length > 0 ? args : [now()], subclass),
  get: (target, key) => (key === 'now' ? now : target[key]),
});
