import { useMinified } from '../../support/minified.js';

await useMinified();
await import('../../http/transports/fetch.test.js');
