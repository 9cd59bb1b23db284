import { errorOrValue, getProperty, type Outcome } from '../engine/index.js';
import { statusIn } from './headers.js';

/**
 * Whether a fault is put down to this device having no network, and so says nothing about the
 * dependency.
 *
 * Only `onLine === false` means offline: Node, Bun, Deno, workerd and React Native have no
 * `navigator`, or one without `onLine`. A fault that has a status came from a server, as one on
 * loopback can while the device is offline.
 */
export const isDueToBeingOffline = (outcome: Outcome): boolean =>
  getProperty(getProperty(globalThis, 'navigator'), 'onLine') === false &&
  !statusIn(errorOrValue(outcome));
