import { useMinified } from '../../support/minified.js';

const undici = await useMinified('undici8');
const { describeUndiciTransport } = await import('../../undici/suite/index.js');
describeUndiciTransport(undici, 8);
