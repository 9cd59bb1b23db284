export { parseRetryAfter } from './retry-after.js';
export { handleTransient } from './any-client.js';
export { handleTransientHttp } from './transient.js';
export { handleTransientGrpc } from './grpc.js';
export { handleTransientSql } from './sql.js';
