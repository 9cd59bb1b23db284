import { useMinified } from '../../support/minified.js';

const undici = await useMinified('undici7');
const { describeUndiciTransport } = await import('../../undici/suite/index.js');
describeUndiciTransport(undici, 7);
