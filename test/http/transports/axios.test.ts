import { Readable } from 'node:stream';
import axios from 'axios';
import { resilientAxios } from 'lorikeet/axios';
import { describeTransport } from './index.js';

for (const adapter of ['http', 'fetch']) {
  describeTransport({
    name: `axios's ${adapter} adapter`,
    create(options) {
      const defaults = { adapter, proxy: false, responseType: 'stream', validateStatus: null };
      const api = axios.create(defaults);
      const { policy } = resilientAxios(api, options);
      async function send(url, { body, ...config } = {}) {
        const own = await api.request({ url, data: body, ...config });
        const { status, data } = own;
        return { status, own, body: config.responseType ? [Buffer.from(data)] : data };
      }
      return { policy, send };
    },
    cacheable: { responseType: 'arraybuffer' },
    streamOf: (iterable) => Readable.from(iterable),
    isClosed: (stream) => stream.destroyed,
    reasonOf: (error) => axios.isCancel(error) && error.config.signal.reason,
  });
}
