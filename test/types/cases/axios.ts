import axios, { Axios } from 'axios';
import { fallback, resilientFetch, standardHttpPolicy, wrap } from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import { typeOf, type User } from './support.js';

const api = axios.create();
export const { policy, detach } = resilientAxios(api);
resilientAxios(axios, { policy: resilientFetch().policy });
resilientAxios(new Axios({}), {
  policy: wrap(fallback({ value: Response.json([]) }), standardHttpPolicy()),
});

typeOf((await api.get<User>('/', { resilience: { operationKey: 'a' } })).data).is<User>();
// @ts-expect-error an unknown option
api.get('/', { resilience: { retries: 3 } });
// @ts-expect-error an option of fetch alone
resilientAxios(api, { fetch });
// @ts-expect-error no instance
resilientAxios({ buffer: true });
// @ts-expect-error a fallback must give a Response
resilientAxios(api, { policy: fallback({ value: { data: [] } }) });

resilientAxios(api, {
  name: 'a',
  retry: { onRetry: ({ outcome }) => outcome.threw || typeOf(outcome.value).is<Response>() },
});
