import axios0 from 'axios0';
import axios11 from 'axios1.1';
import axios12 from 'axios1.2';
import { resilientAxios } from 'lorikeet/axios';
import { expect, it } from 'vitest';
import { quickPolicy } from '../../axios/support.js';
import { drop, errorOf, serveInTurn } from '../../http/support.js';

it.each([
  ['0.x', axios0],
  ['1.1', axios11],
])('axios %s is refused when it is attached, and goes on working', async (_version, axios) => {
  const { url, requests } = await serveInTurn(200);
  for (const api of [axios, axios.create({ baseURL: url })]) {
    expect(() => resilientAxios(api)).toThrow(
      new TypeError('resilientAxios: the instance must be of axios 1.2 or later'),
    );
    expect((await api.get(url, { proxy: false })).status).toBe(200);
  }
  expect(requests).toHaveLength(2);
});

it('axios 1.2 is retried, with a token, and fails with its own errors', async () => {
  const { url, requests } = await serveInTurn(503, drop, 200, 404);
  const api = axios12.create({ baseURL: url, proxy: false });
  resilientAxios(api, { policy: quickPolicy(), auth: { origins: [url], token: () => 't' } });
  expect((await api.put('/a', { b: 1 })).data).toBe('answer 3');
  expect([`${requests[2].body}`, requests[2].headers.authorization]).toEqual([
    '{"b":1}',
    'Bearer t',
  ]);
  expect(await errorOf(api.get('/a'))).toBeInstanceOf(axios12.AxiosError);
});
