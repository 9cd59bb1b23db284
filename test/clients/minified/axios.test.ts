import { useMinified } from '../../support/minified.js';

await useMinified('axios');
await import('../../http/transports/axios.test.js');
await import('../../axios/differential.test.js');
