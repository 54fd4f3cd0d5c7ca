// `npm run stop-engine`: stops the private Docker engine that the setup scripts start if no other engine responds.
import { PRIVATE_ENGINE, stopDaemon } from './setup/daemon.js';

const stopped = await stopDaemon(PRIVATE_ENGINE);
console.error(
  stopped
    ? `Stopped the private engine. Its images and workspaces stay in ${PRIVATE_ENGINE.data}.`
    : 'No private engine is running.',
);
