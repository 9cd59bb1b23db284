// Enough of a Kafka broker for a real client to send it a message. It has one topic, `orders`, with
// one partition, and offers only the first version of each request.
import { HOST } from '../support/server-process.js';
import { listen } from '../support/tcp.js';

const PRODUCE = 0;
const METADATA = 3;
const API_VERSIONS = 18;

const int = (bytes) => (value) => Buffer.from(value.toString(16).padStart(bytes * 2, '0'), 'hex');
const [int16, int32, int64] = [2, 4, 8].map(int);
const string = (text) => [int16(text.length), Buffer.from(text)];
const array = (...items) => [int32(items.length), items];

const NO_ERROR = int16(0);
const [NODE, PARTITION, TOPIC] = [int32(1), int32(0), string('orders')];

function versionsResponse() {
  const versions = [PRODUCE, METADATA].map((key) => [int16(key), int16(0), int16(0)]);
  const throttleMs = int32(0);
  return [NO_ERROR, array(...versions), throttleMs];
}

function metadataResponse(port) {
  const replicas = array(NODE);
  const partition = [NO_ERROR, PARTITION, NODE, replicas, replicas];
  return [array([NODE, string(HOST), int32(port)]), array([NO_ERROR, TOPIC, array(partition)])];
}

export function produceResponse(errorCode) {
  const offset = int64(0);
  return array([TOPIC, array([PARTITION, int16(errorCode), offset])]);
}

/** Starts a broker that calls `onProduce(socket, respond)` for each message. Gives its port. */
export const startBroker = (onProduce) =>
  listen((socket) => {
    // The client has one small request under way at a time, so each chunk is a whole request.
    socket.on('data', (request) => {
      const [key, correlationId] = [request.readInt16BE(4), request.subarray(8, 12)];
      const respond = (fields) => {
        const body = Buffer.concat([correlationId, fields].flat(Infinity));
        socket.write(Buffer.concat([int32(body.length), body]));
      };
      if (key === API_VERSIONS) respond(versionsResponse());
      else if (key === METADATA) respond(metadataResponse(socket.localPort));
      else onProduce(socket, respond);
    });
  });
