// Preloaded into each of Next's processes. It refuses and reports any connection but to loopback.
const { Socket } = require('node:net');

const { connect } = Socket.prototype;

Socket.prototype.connect = function (...args) {
  const [first, second] = args.flat();
  const host = typeof first === 'object' ? first.host : typeof second === 'string' && second;
  if (!host || ['127.0.0.1', 'localhost'].includes(host)) return connect.apply(this, args);
  console.error(`Refused to connect to ${host}`);
  throw new Error(`${host} is not loopback`);
};
